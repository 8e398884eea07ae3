// Decides which of the files that the procedures import belong to the application's project. Those are loaded anew by a
// deploy, and make up the version. Installed packages are loaded once in the life of a process.

const PACKAGES = '/node_modules/';
/** A second copy of SprintDB would have classes of its own, and a node would not recognize their instances. */
const OWN_SOURCE = new URL('../../', import.meta.url).href;

/** `importer` is a file of the project. If that lies in an installed package, so may the project's other files. */
export function isProjectFile(url: string, importer: string): boolean {
  if (!url.startsWith('file:') || url.startsWith(OWN_SOURCE) || url.endsWith('.node')) return false;
  return !url.includes(PACKAGES) || packageOf(url) === packageOf(importer);
}

function packageOf(url: string): string | undefined {
  return /^.*\/node_modules\/(@[^/]+\/)?[^/]+/.exec(url)?.[0];
}
