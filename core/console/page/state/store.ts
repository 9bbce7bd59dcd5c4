import { useLayoutEffect, useState } from "preact/hooks";

/** State that outlives a view, such as a pull or a conversation. */
export class Observable<Value> {
  private readonly listeners = new Set<(value: Value) => void>();

  constructor(private current: Value) {}

  get value(): Value {
    return this.current;
  }

  set(value: Value): void {
    this.current = value;
    for (const listener of this.listeners) listener(value);
  }

  patch(change: Partial<Value>): void {
    this.set({ ...this.current, ...change });
  }

  /** Returns the function that unsubscribes. */
  subscribe(listener: (value: Value) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}

export function useStore<Value>(store: Observable<Value>): Value {
  const [, rerender] = useState(store.value);
  useLayoutEffect(() => store.subscribe(rerender), [store]);
  return store.value;
}
