import { mkdir, statfs } from "node:fs/promises";
import { BerthError } from "../../spec/errors.ts";
import { shortId } from "../../spec/reference.ts";
import { formatBytes } from "../../spec/units.ts";
import { heldRanges, type PartialBlob, withPartialBlob } from "../store/ingest/partial.ts";
import { lengthOf } from "../store/ingest/ranges.ts";
import type { Store, StoredModel } from "../store/types.ts";
import type { CopyTarget, NamedBlob } from "./copy.ts";
import { download } from "./download.ts";
import { Slots } from "./pacing.ts";
import type { RemoteReader } from "./remote-reader.ts";
import type { Session } from "./session.ts";
import type { RemoteSource } from "./source.ts";

const WATCH_EVERY_MS = 200;

/** A look at one blob that the others wait for. It may throw to refuse the model. */
export interface BlobInspection {
  digest: string;
  reader: RemoteReader;
  run(): Promise<void>;
}

/** The store, as the end of a pull. The blob under `examination` must be the first that it is given. */
export function storeTarget(
  store: Store,
  source: RemoteSource,
  { name, examination }: { name: string; examination?: BlobInspection },
  session: Session,
): CopyTarget<StoredModel> {
  const { home } = session.config;
  const slots = new Slots(session.tuning.connections);
  const heldBytes = async (blob: NamedBlob): Promise<number> => lengthOf(await heldRanges(home, blob));
  let examined: Promise<void> | undefined;
  return {
    nextStep: "Then pull again: what has arrived is kept.",
    holds: async (blob) => ((await store.hasBlob(blob)) ? "all" : heldBytes(blob)),
    expect: (bytes) => assertRoom(home, bytes),
    async receive(blob, report, signal) {
      const verdict = Promise.withResolvers<void>();
      verdict.promise.catch(() => undefined);
      const own = blob.digest === examination?.digest ? examination : undefined;
      if (own) examined = verdict.promise;
      else await examined;

      // While another pull fetches this blob, its progress is ours.
      let watch: ReturnType<typeof setInterval> | undefined;
      const onWait = (): void => {
        watch = setInterval(() => heldBytes(blob).then(report, () => undefined), WATCH_EVERY_MS);
      };
      const label = blob.name ?? `layer ${shortId(blob.digest)}`;
      const job = { label, report, slots, session, open: source.open.bind(source, blob) };
      const fetchInto = async (partial: PartialBlob): Promise<void> => {
        await own?.reader.feeding(partial, report, own.run).catch(async (error) => {
          if (BerthError.is(error, "invalid_model")) await partial.reset();
          throw error;
        });
        verdict.resolve();
        await download({ ...job, partial }, signal);
      };
      const fetching = withPartialBlob(home, blob, fetchInto, { signal, onWait });
      fetching.then(verdict.resolve, verdict.reject);
      await fetching.finally(() => clearInterval(watch));
    },
    commit: () => source.commit(store, name),
  };
}

async function assertRoom(home: string, bytes: number): Promise<void> {
  await mkdir(home, { recursive: true });
  const { blocks, bavail, bsize } = await statfs(home);
  // Some network file systems report no size at all.
  if (blocks === 0 || bytes <= bavail * bsize) return;
  const message = `This pull needs ${formatBytes(bytes)}, and the disk of ${home} has ${formatBytes(bavail * bsize)} free.`;
  throw new BerthError(
    "too_large",
    `${message} Free some space (see "berth df"), or set BERTH_HOME to a larger disk.`,
  );
}
