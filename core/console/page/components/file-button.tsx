import type { VNode } from "preact";
import { useRef } from "preact/hooks";

interface FileButtonProps {
  label: string;
  disabled?: boolean;
  onFiles(files: File[]): void;
}

/** A button that opens the browser's file picker. */
export function FileButton({ label, disabled, onFiles }: FileButtonProps): VNode {
  const picker = useRef<HTMLInputElement>(null);
  return (
    <>
      <input
        ref={picker}
        type="file"
        multiple
        hidden
        onChange={({ currentTarget: input }) => {
          onFiles([...(input.files ?? [])]);
          // Otherwise choosing the same file again would be no change.
          input.value = "";
        }}
      />
      <button type="button" disabled={disabled} onClick={() => picker.current?.click()}>
        {label}
      </button>
    </>
  );
}
