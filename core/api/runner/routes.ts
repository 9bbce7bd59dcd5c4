import type { Route } from "../http/route.ts";
import { backendRoutes } from "./backend-routes.ts";
import { engineRoutes } from "./engine-routes.ts";
import { fitRoutes } from "./fit-routes.ts";
import { modelRoutes } from "./model-routes.ts";
import { searchRoute } from "./search-route.ts";
import { settingsRoutes } from "./settings-routes.ts";
import { transferRoutes } from "./transfer-routes.ts";
import { usageRoutes } from "./usage-routes.ts";

/** The management routes that work without a daemon, which commands call in-process. */
export const runnerRoutes: Route[] = [
  ...modelRoutes,
  ...transferRoutes,
  ...backendRoutes,
  ...engineRoutes,
  ...settingsRoutes,
  ...fitRoutes,
  ...usageRoutes,
  searchRoute,
];
