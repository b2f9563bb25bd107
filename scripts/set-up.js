// Installs what the checks need. It runs on Node 20, before any dependency is there.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';

/** The Debian package for each program that the tests run. */
const TOOLS = {
  gcc: 'gcc',
  as: 'binutils',
  'qemu-img': 'qemu-utils',
  'qemu-system-x86_64': 'qemu-system-x86',
};

function run(command, ...args) {
  return spawnSync(command, args, { stdio: 'inherit', shell: process.platform === 'win32' }).status === 0;
}

function fail(message) {
  console.error(message);
  process.exit(1);
}

const installed = 'node_modules/.package-lock.json';
if (!existsSync(installed) || statSync(installed).mtimeMs < statSync('package-lock.json').mtimeMs) {
  if (!run('npm', 'ci')) fail('npm could not install the dependencies.');
}

const missing = Object.keys(TOOLS).filter((tool) => spawnSync(tool, ['--version']).error);
if (missing.length > 0) {
  const packages = missing.map((tool) => TOOLS[tool]);
  const apt = (...args) => (process.getuid?.() === 0 ? run('apt-get', ...args) : run('sudo', 'apt-get', ...args));
  if (
    !existsSync('/etc/debian_version') ||
    !apt('update') ||
    !apt('install', '-y', '--no-install-recommends', ...packages)
  ) {
    fail(`The tests need ${missing.join(', ')}. On Debian these are in: ${packages.join(' ')}.`);
  }
}
