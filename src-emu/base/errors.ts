/** A user's mistake or a bad input file. It is shown as its message alone, never with a stack trace. */
export class UserError extends Error {
  /** How to mend it, where the message does not already say. */
  readonly hint: string | undefined;

  constructor(message: string, options: { hint?: string; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.hint = options.hint;
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
