import type { Route, RouteContext } from "./route.ts";

type Params = RouteContext["params"];

export interface RouteMatch {
  route: Route;
  /** Still percent-encoded. */
  params: Params;
}

/** What Elysia matches. Its wildcard must end the path, so routes that differ only after it share a pattern. */
export interface Pattern {
  method: string;
  path: string;
  choose(params: Params): RouteMatch | undefined;
}

export function patternsOf(routes: readonly Route[]): Pattern[] {
  const candidates = routes.flatMap((route) =>
    route.paths.flatMap((declared) => {
      const [, path = declared, wildcard, suffix = ""] = /^(.*\*)(\w+)(\/.*)?$/.exec(declared) ?? [];
      const methods = route.method === "GET" ? ["GET", "HEAD"] : [route.method];
      return methods.map((method) => ({ route, method, path, wildcard, suffix }));
    }),
  );
  // The longest suffix is tried first, and a HEAD route before the GET that would stand in for it.
  candidates.sort(
    (a, b) =>
      b.suffix.length - a.suffix.length ||
      Number(b.route.method === "HEAD") - Number(a.route.method === "HEAD"),
  );
  return [...Map.groupBy(candidates, ({ method, path }) => `${method} ${path}`)].map(([key, group]) => {
    const [method = "", path = ""] = key.split(" ");
    const choose = ({ "*": rest = "", ...params }: Params): RouteMatch | undefined => {
      for (const { route, wildcard, suffix } of group) {
        if (wildcard === undefined) return { route, params };
        const value = rest.slice(0, rest.length - suffix.length);
        if (value !== "" && rest.endsWith(suffix)) return { route, params: { ...params, [wildcard]: value } };
      }
      return undefined;
    };
    return { method, path, choose };
  });
}
