import type { Element, FhirDocument } from './document/document.js';

const MAX_BASES = 8;
export const ADDRESS_ELEMENTS = ['reference', 'fullUrl', 'url', 'location', 'valueUrl'];

/** The base URLs that mean "this server": the public one, the one we connect to, and those it advertises. */
export class Addresses {
  private bases: readonly string[];
  private advertised: readonly string[] = [];

  constructor(
    readonly publicUrl: string,
    private readonly serverUrl: string,
  ) {
    this.bases = longestFirst([publicUrl, serverUrl]);
  }

  /**
   * Takes note of an address that the server gives for itself, such as a search's own link. `paths` are what may
   * follow the base in it. Stored content must never come here: it would make a foreign server's ids count as ours.
   */
  learn(url: string | undefined, paths: readonly string[]): void {
    if (!url || !/^https?:\/\//.test(url) || this.below(url) !== undefined) return;
    const address = url.replace(/\/?(?:\?.*)?$/s, '').replaceAll('%24', '$');
    const path = paths.find((candidate) => address.endsWith(candidate));
    if (path === undefined) return;
    // A copy, since a slice would keep the whole answer in memory.
    const base = Buffer.from(address.slice(0, address.length - path.length)).toString();
    this.advertised = [base, ...this.advertised].slice(0, MAX_BASES);
    this.bases = longestFirst([this.publicUrl, this.serverUrl, ...this.advertised]);
  }

  /** What follows the base (empty, `/…` or `?…`), or undefined for an address elsewhere. */
  below(url: string): string | undefined {
    const base = this.bases.find((known) => url.startsWith(known) && '/?'.includes(url.charAt(known.length)));
    return base === undefined ? undefined : url.slice(base.length);
  }

  /** A relative link of the server's, as the full address at the server that we connect to. */
  absolute(url: string): string {
    if (/^https?:/.test(url)) return url;
    if (url.startsWith('/')) return new URL(this.serverUrl).origin + url;
    return url.startsWith('?') || !url ? this.serverUrl + url : `${this.serverUrl}/${url}`;
  }

  toPublic(url: string): string | undefined {
    const rest = this.below(url);
    return rest === undefined ? undefined : this.publicUrl + rest;
  }

  /** Makes an answer's addresses on the server's base name the public URL. */
  publish(document: FhirDocument): void {
    if (document.root.resourceType === 'CapabilityStatement') {
      document.replaceValues([...ADDRESS_ELEMENTS, 'definition', 'profile', 'supportedProfile'], (url) =>
        this.toPublic(url),
      );
    } else {
      document.replaceValues(ADDRESS_ELEMENTS, (url, parent) => {
        const published = this.toPublic(url);
        return published && !isCanonical(url, parent) ? published : undefined;
      });
    }
  }

  /** Makes a written resource's references to the public URL relative, as the server does not know that URL. */
  localise(document: FhirDocument): void {
    const prefix = `${this.publicUrl}/`;
    if (document.root.resourceType === 'Bundle') return;
    document.replaceValues(['reference'], (url) => (url.startsWith(prefix) ? url.slice(prefix.length) : undefined));
  }
}

/** The `url` of an extension or a definition is its name, and not a place to fetch from. */
function isCanonical(url: string, parent: Element): boolean {
  const isNamedByUrl =
    parent.resourceType !== undefined || parent.name === 'extension' || parent.name === 'modifierExtension';
  return isNamedByUrl && parent.children('url')[0]?.value === url;
}

function longestFirst(bases: string[]): string[] {
  return bases.sort((a, b) => b.length - a.length);
}
