import type { ComponentChildren, VNode } from "preact";
import { type NumberRule, readNumber } from "../numbers.ts";
import { problemWith } from "./feedback.tsx";

interface Bound<Value> {
  label: string;
  hint?: string;
  value: Value;
  onChange(value: Value): void;
}

export function Form(props: { class: string; onSubmit(): void; children: ComponentChildren }): VNode {
  const submit = (event: Event): void => {
    event.preventDefault();
    props.onSubmit();
  };
  return (
    <form class={props.class} onSubmit={submit}>
      {props.children}
    </form>
  );
}

export function Field({ label, hint, children }: { label: string; hint?: string; children: VNode }): VNode {
  return (
    // biome-ignore lint/a11y/noLabelWithoutControl: the child is the control.
    <label class="field">
      <span>{label}</span>
      {children}
      {hint && <small>{hint}</small>}
    </label>
  );
}

export function TextField(props: Bound<string> & { placeholder?: string; rows?: number }): VNode {
  const { value, placeholder, rows } = props;
  const onInput = (event: { currentTarget: { value: string } }): void =>
    props.onChange(event.currentTarget.value);
  const shared = { value, placeholder, onInput, spellcheck: false, dir: "auto" } as const;
  return <Field {...props}>{rows ? <textarea rows={rows} {...shared} /> : <input {...shared} />}</Field>;
}

/** Its value is the text in the box, for `readNumber`. A box of the type "number" would drop a comma without a word. */
export function NumberField(props: Bound<string> & NumberRule): VNode {
  return (
    <Field {...props}>
      <input
        inputMode={props.hasFractions ? "decimal" : "numeric"}
        placeholder="Default"
        aria-invalid={problemWith(() => readNumber(props, props.value)) !== undefined}
        value={props.value}
        onInput={(event) => props.onChange(event.currentTarget.value)}
      />
    </Field>
  );
}

export function SelectField<Value extends string>(
  props: Bound<Value> & { choices: readonly (readonly [value: Value, label: string])[] },
): VNode {
  return (
    <Field {...props}>
      <select value={props.value} onChange={(event) => props.onChange(event.currentTarget.value as Value)}>
        {props.choices.map(([value, label]) => (
          <option key={value} value={value}>
            {label}
          </option>
        ))}
      </select>
    </Field>
  );
}

export function Checkbox({ label, value, onChange }: Bound<boolean>): VNode {
  return (
    <label class="row checkbox">
      <input type="checkbox" checked={value} onChange={(event) => onChange(event.currentTarget.checked)} />
      {label}
    </label>
  );
}

export function FilterBox({ label, value, onChange }: Bound<string>): VNode {
  return (
    <input
      type="search"
      class="filter"
      aria-label={label}
      placeholder={label}
      value={value}
      onInput={(event) => onChange(event.currentTarget.value)}
    />
  );
}

/** Whether `text` holds every word of what was typed in a FilterBox. */
export function passesFilter(text: string, filter: string): boolean {
  const lowered = text.toLowerCase();
  return filter
    .toLowerCase()
    .split(/\s+/)
    .every((word) => lowered.includes(word));
}

/** Gives a field its value from `values`, and reports its changes by name. */
export function binder<Values>(values: Values, patch: (change: Partial<Values>) => void) {
  return <Name extends keyof Values>(name: Name): Pick<Bound<Values[Name]>, "value" | "onChange"> => ({
    value: values[name],
    onChange: (value) => patch({ [name]: value } as unknown as Partial<Values>),
  });
}
