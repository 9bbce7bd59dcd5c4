import { useEffect } from "preact/hooks";
import { Observable, useStore } from "./store.ts";

/** A hook that gives a large module once it has loaded. Only a component that needs it starts the download. */
export function onDemand<Module>(load: () => Promise<Module>): (isNeeded: boolean) => Module | undefined {
  const loaded = new Observable<Module | undefined>(undefined);
  return function useModule(isNeeded) {
    useEffect(() => {
      // If it fails, the plain text that is on show will do.
      if (isNeeded && !loaded.value) load().then((module) => loaded.set(module), console.warn);
    }, [isNeeded]);
    return useStore(loaded);
  };
}
