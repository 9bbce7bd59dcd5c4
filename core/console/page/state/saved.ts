import { Observable } from "./store.ts";

type Area = "localStorage" | "sessionStorage";

/** A browser that blocks storage throws on any touch of it, and the page then just forgets. */
export function readSaved(area: Area, name: string): string | undefined {
  try {
    return window[area].getItem(`berth.${name}`) ?? undefined;
  } catch {
    return undefined;
  }
}

/** False if storage is blocked or full. */
export function save(area: Area, name: string, value: string | undefined): boolean {
  try {
    window[area].removeItem(`berth.${name}`);
    if (value !== undefined) window[area].setItem(`berth.${name}`, value);
    return true;
  } catch {
    return false;
  }
}

const draftNames: string[] = [];

/** A store of unsent input, which outlives a reload of this tab. If it is too large for that, leaving asks first. */
export function draftStore<Value extends object>(name: string, initial: Value): Observable<Value> {
  const store = new Observable<Value>({
    ...initial,
    ...JSON.parse(readSaved("sessionStorage", name) ?? "{}"),
  });
  let isSaved = true;
  store.subscribe((value) => {
    isSaved = save("sessionStorage", name, JSON.stringify(value));
  });
  addEventListener("beforeunload", (event) => isSaved || event.preventDefault());
  draftNames.push(name);
  return store;
}

export function forgetDrafts(): void {
  for (const name of draftNames) save("sessionStorage", name, undefined);
}
