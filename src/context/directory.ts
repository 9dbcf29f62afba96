import type { HolderConfig, Limits } from '../config/schema.js';
import { Addresses } from '../fhir/addresses.js';
import { type Element, select, valueAt, valuesAt } from '../fhir/document/document.js';
import { URA_SYSTEM } from '../fhir/ownership/patient.js';
import { Endpoint } from '../net/endpoint.js';
import type { SubjectProperties } from '../policy/caller.js';
import { Cache } from './cache.js';
import { Lookup } from './lookup.js';

const TYPE_SYSTEM = 'http://nictiz.nl/fhir/NamingSystem/organization-type';
const CACHE_SECONDS = 300;

/** The holder's care services directory (mCSD). */
export class Directory {
  readonly endpoint: Endpoint;
  private readonly lookup: Lookup;
  private readonly cache = new Cache(CACHE_SECONDS);

  constructor(settings: NonNullable<HolderConfig['directory']>, limits: Limits) {
    this.endpoint = new Endpoint('directory', settings);
    this.lookup = new Lookup(this.endpoint, new Addresses(settings.url, settings.url), limits);
  }

  /** Adds the organisation's name and type where the token lacks them and the directory gives exactly one. */
  async complete(subject: SubjectProperties): Promise<SubjectProperties> {
    const ura = subject.subject_organization_id;
    if (!ura || !/^\w{1,32}$/.test(ura) || (subject.subject_organization && subject.subject_facility_type))
      return subject;
    const found = await this.cache.get(ura, () => this.describe(ura));
    return { ...(JSON.parse(found ?? '{}') as object), ...subject };
  }

  private async describe(ura: string): Promise<string | undefined> {
    const isIt = (identifier: Element): boolean =>
      valueAt(identifier, 'system') === URA_SYSTEM && valueAt(identifier, 'value') === ura;
    const organizations = (await this.lookup.search('Organization', { identifier: `${URA_SYSTEM}|${ura}` })).filter(
      (organization) => valueAt(organization, 'active') !== 'false' && organization.children('identifier').some(isIt),
    );
    if (organizations.length === 0) return undefined;
    const types = organizations
      .flatMap((organization) => select(organization, 'type.coding'))
      .flatMap((coding) => (valueAt(coding, 'system') === TYPE_SYSTEM ? valuesAt(coding, 'code') : []));
    const names = organizations.flatMap((organization) => valuesAt(organization, 'name'));
    return JSON.stringify({ subject_organization: only(names), subject_facility_type: only(types) });
  }
}

function only(values: readonly string[]): string | undefined {
  return new Set(values).size === 1 ? values[0] : undefined;
}
