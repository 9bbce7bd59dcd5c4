import { Observable } from "./store.ts";

export type ViewName = "models" | "playground" | "backends" | "requests" | "usage" | "logs";

/** `#/models/ai/smollm2` is the view `models` with the item `ai/smollm2`. */
function readLocation(): { view: string; item: string } {
  const [, view, ...rest] = location.hash.split("/");
  const item = rest.join("/");
  try {
    return { view: view || "models", item: decodeURIComponent(item) };
  } catch {
    return { view: view || "models", item };
  }
}

export const place = new Observable(readLocation());
addEventListener("hashchange", () => place.set(readLocation()));

export function linkTo(view: ViewName, item?: string): string {
  return item === undefined ? `#/${view}` : `#/${view}/${encodeURI(item)}`;
}

export const isVisible = new Observable(!document.hidden);
document.addEventListener("visibilitychange", () => isVisible.set(!document.hidden));
