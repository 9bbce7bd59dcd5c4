import type { Backend } from "../../sdk/index.ts";
import { BerthError } from "../../spec/errors.ts";
import { Client } from "../client/client.ts";
import type { Config } from "../config/types.ts";
import { findDaemon } from "../daemon/find.ts";
import type { Services } from "../services.ts";

/** Finds, starts or stands in for the daemon on behalf of one command. */
export class Connections implements AsyncDisposable {
  private services?: Services;
  private inProcess?: Client;

  constructor(
    private readonly config: Config,
    private readonly builtins: readonly Backend[],
  ) {}

  findDaemon(): Promise<Client | undefined> {
    return findDaemon(this.config);
  }

  /** Stops a command that can change only this home from passing for one that changed the daemon that is named. */
  async refuseOtherDaemon(command: string): Promise<void> {
    const { daemonUrl, home } = this.config;
    if (daemonUrl === undefined) return;
    const isOwn = await this.findDaemon().then(
      (daemon) => daemon?.kind !== "remote",
      () => false,
    );
    if (isOwn) return;
    throw new BerthError(
      "invalid_request",
      `"${command}" cannot act on the daemon at ${daemonUrl}: it works on the files of a home. Run it on that ` +
        `daemon's machine, with its BERTH_HOME, or unset BERTH_HOST and MODEL_RUNNER_HOST to act on ${home}.`,
    );
  }

  async connect(): Promise<Client> {
    return (await this.findDaemon()) ?? this.inProcess ?? this.openInProcess();
  }

  async startDaemon(): Promise<Client> {
    const running = await this.findDaemon();
    return (
      running ?? (await import("../daemon/launch.ts")).launchDaemon(this.config, () => this.findDaemon())
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.services?.close();
  }

  private async openInProcess(): Promise<Client> {
    const [{ createApp }, { runnerRoutes }, { openaiRoutes }, { createServices }] = await Promise.all([
      import("../api/app.ts"),
      import("../api/runner/routes.ts"),
      import("../api/openai/routes.ts"),
      import("../services.ts"),
    ]);
    this.services = await createServices(this.config, this.builtins);
    const app = createApp(
      [...runnerRoutes, ...openaiRoutes.filter(({ method }) => method === "GET")],
      this.services,
    );
    this.inProcess = new Client("http://localhost", "in-process", (url, init) => {
      const request = new Request(url, { ...init, duplex: "half" } as RequestInit);
      return app(request, { kind: "owner" }, init.signal ?? new AbortController().signal);
    });
    return this.inProcess;
  }
}
