import manifest from "../package.json" with { type: "json" };

/** Set by the build. */
declare const BUILD_COMMIT: string | undefined;

/** Such as `0.2.0+1a2b3c4`. What Berth remembers by its version is then forgotten when the code changes. */
export const VERSION = `${manifest.version}+${typeof BUILD_COMMIT === "string" ? BUILD_COMMIT : "source"}`;
