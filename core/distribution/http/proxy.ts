import { BerthError } from "../../../spec/errors.ts";
import type { Environment } from "../../config/environment.ts";
import { bareHost, inSubnet, zoneOf } from "./address.ts";

/** The proxy that the usual variables name for `url`. Loopback always goes direct. */
export function proxyFor(url: URL, env: Environment): URL | undefined {
  const variable = url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const setting = (name: string): string => (env[name.toLowerCase()] || env[name] || "").trim();
  const proxy = setting(variable) || setting("ALL_PROXY");
  const exemptions = setting("NO_PROXY")
    .toLowerCase()
    .split(/[\s,]+/);
  if (!proxy || zoneOf(url.hostname) === "loopback") return undefined;
  if (exemptions.some((entry) => entry !== "" && exempts(entry, url))) return undefined;

  const parsed = URL.parse(proxy.includes("://") ? proxy.replace(/^socks5h:/, "socks5:") : `http://${proxy}`);
  if (parsed && ["http:", "https:", "socks5:"].includes(parsed.protocol)) return parsed;
  // The value stays out of the message: it may hold a password.
  const name = setting(variable) ? variable : "ALL_PROXY";
  throw new BerthError("invalid_request", `${name} is not a proxy address. Write it as http://HOST:PORT.`);
}

function exempts(entry: string, url: URL): boolean {
  const host = bareHost(url.hostname);
  if (entry === "*" || entry === host) return true;
  if (entry.includes("/")) return inSubnet(host, entry);
  const [, name = "", port] = /^(?:\*?\.)?(.*?)(?::(\d+))?$/.exec(entry) ?? [];
  if (port && port !== (url.port || (url.protocol === "https:" ? "443" : "80"))) return false;
  return host === bareHost(name) || host.endsWith(`.${name}`);
}
