declare module 'fs-native-extensions' {
  export function tryLock(fd: number, offset?: number, length?: number, options?: { shared?: boolean }): boolean;
  export function waitForLockSync(fd: number, offset?: number, length?: number): void;
  export function trim(fd: number, offset: number, length: number): Promise<void>;
}
