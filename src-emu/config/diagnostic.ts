/** Lines and columns count from 1. */
export interface Position {
  readonly line: number;
  readonly column: number;
  readonly length: number;
}

export interface Diagnostic extends Position {
  /** A warning marks what Quiver reads but plain QEMU would refuse or take otherwise. */
  readonly severity: 'error' | 'warning';
  readonly message: string;
}

export function formatDiagnostic(file: string, { line, column, severity, message }: Diagnostic): string {
  return `${file}:${line}:${column}: ${severity === 'warning' ? 'warning: ' : ''}${message}`;
}
