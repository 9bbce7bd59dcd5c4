import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import { BerthError, messageOf } from "../../spec/errors.ts";
import type { Config } from "../config/types.ts";
import type { KeyPair } from "../runtime/tls-front.ts";

export interface Certificate extends KeyPair {
  leaf: X509Certificate;
}

/** Reads the daemon's certificate and key, and names whichever of them is at fault. */
export function readCertificate({ certFile, keyFile }: NonNullable<Config["tls"]>): Certificate {
  const [cert, leaf] = readPem("tls.cert_file", certFile, "certificate", (text) => new X509Certificate(text));
  const [key, privateKey] = readPem(
    "tls.key_file",
    keyFile,
    "private key without a password",
    createPrivateKey,
  );
  if (leaf.checkPrivateKey(privateKey)) return { cert, key, leaf };
  throw new BerthError(
    "invalid_request",
    `The key in ${keyFile} does not belong to the first certificate in ${certFile}. Replace both files together.`,
  );
}

function readPem<T>(setting: string, path: string, kind: string, parse: (text: string) => T): [string, T] {
  let text: string | undefined;
  try {
    text = readFileSync(path, "utf8");
    return [text, parse(text)];
  } catch (error) {
    const fault = text === undefined ? messageOf(error) : `${path} holds no ${kind} in PEM form.`;
    throw new BerthError("invalid_request", `Cannot read ${setting}: ${fault}`);
  }
}

/** Its DNS names, which may start with `*.`. */
export function namesIn(leaf: X509Certificate): string[] {
  return (leaf.subjectAltName ?? "")
    .split(", ")
    .flatMap((entry) => /^DNS:([\w*.-]+)$/.exec(entry)?.[1] ?? []);
}

export function covers(leaf: X509Certificate, host: string): boolean {
  return (isIP(host) ? leaf.checkIP(host) : leaf.checkHost(host, { subject: "never" })) !== undefined;
}

/** What is wrong with its dates, as the end of a sentence about it. */
export function dateFault({ validFrom, validTo }: X509Certificate): string | undefined {
  if (Date.parse(validTo) < Date.now()) return `expired on ${validTo}`;
  return Date.parse(validFrom) > Date.now() ? `is not valid until ${validFrom}` : undefined;
}
