/** Why a GPU build cannot be used, and what the user can do about it. Neither ends in a full stop. */
export class Setback extends Error {
  readonly step: string;

  constructor(cause: string, step: string) {
    super(cause);
    this.step = step;
  }
}
