import { DOCKER_HUB } from "../../../spec/reference.ts";
import type { Environment } from "../../config/environment.ts";
import type { Session } from "../session.ts";
import { dockerCredential } from "./docker.ts";
import { savedLogin } from "./saved.ts";
import type { Credential } from "./types.ts";

/** The stored credential of exactly this registry, if there is one. */
export async function findCredential(registry: string, session: Session): Promise<Credential | undefined> {
  return (
    (registry === DOCKER_HUB ? hubLogin(session.env) : undefined) ??
    (await savedLogin(session.config.home, registry)) ??
    dockerCredential(registry, session)
  );
}

function hubLogin(env: Environment): Credential | undefined {
  const pairs = [
    [env.DOCKER_USERNAME, env.DOCKER_PASSWORD],
    [env.DOCKER_HUB_USER, env.DOCKER_HUB_PASSWORD],
  ];
  const [username, password] = pairs.find((pair) => pair.every(Boolean)) ?? [];
  return username && password ? { username, password } : undefined;
}
