import { shortId } from "../../../spec/reference.ts";
import { pull, push } from "../../distribution/index.ts";
import { fitWarning } from "../../scheduler/remote-fit.ts";
import { storedName } from "../../store/names.ts";
import { type RouteContext, withBody } from "../http/route.ts";
import { type OllamaProgress, ProgressBody, reportProgress } from "./progress.ts";
import { modelOf } from "./settings.ts";

const DIRECTIONS = {
  pull: {
    run: pull,
    verb: "pulling",
    first: "pulling manifest",
    last: ["verifying sha256 digest", "writing manifest"],
  },
  push: { run: push, verb: "pushing", first: "retrieving manifest", last: ["pushing manifest"] },
};

type Direction = keyof typeof DIRECTIONS;

/** The first line waits for the first event, so that a missing model gets a real status. */
export async function* transferSteps(
  direction: Direction,
  { services, signal }: RouteContext,
  name: string,
): AsyncGenerator<OllamaProgress> {
  const { run, verb, first, last } = DIRECTIONS[direction];
  const opening = [{ status: first }];
  // To pull a model that is here is to update it from where it came. A push goes only where it is told.
  const source = direction === "pull" ? await storedName(services.store, name) : name;
  const options = { signal, beforeDownload: fitWarning(services, false) };
  for await (const event of run(services, source, options)) {
    yield* opening.splice(0);
    if (event.type === "done") yield* last.map((status) => ({ status }));
    else if (event.type === "warning") yield { status: event.message };
    else {
      const { digest, size, current } = event;
      yield { status: `${verb} ${shortId(digest)}`, digest, total: size, completed: current };
    }
  }
}

export function transferModel(direction: Direction) {
  return withBody(ProgressBody, (context, body) =>
    reportProgress(transferSteps(direction, context, modelOf(body)), body, context.signal),
  );
}
