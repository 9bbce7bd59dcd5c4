import type { KeyObject } from "node:crypto";
import { digestOf } from "../../spec/digest.ts";
import { BerthError } from "../../spec/errors.ts";
import { HUGGING_FACE, OLLAMA_REGISTRY, parseReference } from "../../spec/reference.ts";
import { eventsOf, type TransferEvent } from "./events.ts";
import { retrying } from "./http/retry.ts";
import { withSource } from "./pull.ts";
import { type Outgoing, ownSignatures, publish, readStored } from "./push.ts";
import { RemoteReader, readRange } from "./remote-reader.ts";
import { type NetworkConfig, Session, type TransferOptions } from "./session.ts";
import { admit } from "./signing/admit.ts";
import { signatureFor } from "./signing/index.ts";
import { publishedDocuments } from "./signing/referrers.ts";
import type { ScratchStore } from "./source.ts";

interface RelayOptions extends TransferOptions {
  /** Takes the config, and a hub's small files. Weights pass through memory only. */
  scratch: ScratchStore;
  signWith?: KeyObject;
}

/** Copies a model from a registry or a hub to an OCI registry, with its signatures and the ID that a pull gives. */
export function relay(
  config: NetworkConfig,
  names: { from: string; to: string },
  { scratch, signWith, ...options }: RelayOptions,
): AsyncGenerator<TransferEvent> {
  return eventsOf(options.signal, async (emit, signal) => {
    const [from, to] = [parseReference(names.from), parseReference(names.to)];
    if ([HUGGING_FACE, OLLAMA_REGISTRY].includes(to.registry))
      throw new BerthError("invalid_request", `Berth copies to OCI registries, not to ${to.registry}.`);
    await using session = new Session(config, { ...options, signal }, (message) =>
      emit({ type: "warning", message }),
    );
    await withSource(from, session, async (source) => {
      const { published } = source;
      const documents =
        (await admit(from, published, session)) ??
        (published && from.registry !== OLLAMA_REGISTRY
          ? await retrying(session, () => publishedDocuments(published))
          : []);
      const manifest = await source.manifest(scratch, new RemoteReader(source, session).of);
      const id = digestOf(manifest);
      if (to.digest !== undefined && to.digest !== id)
        throw new BerthError(
          "invalid_request",
          `${names.from} is ${id}, so it cannot be copied to ${names.to}.`,
        );

      const signatures = new Set(await ownSignatures(documents, id));
      if (signWith) signatures.add(signatureFor(id, signWith, [...signatures]));
      const outgoing: Outgoing = {
        manifest,
        signatures: [...signatures],
        read({ digest }, start, end) {
          const blob = source.blobs.find((remote) => remote.digest === digest);
          return blob
            ? readRange(source, blob, [start, end], signal)
            : readStored(scratch.store, digest, start, end);
        },
        holdersOf: () => (from.registry === to.registry ? [from.repository] : []),
      };
      const cached = await publish(to, outgoing, session, emit);
      emit({ type: "done", model: { ...(await source.describe()), id, tags: [], storedAt: 0 }, cached });
    });
  });
}
