import type { Content } from '../fhir/content.js';
import { isSearchParam, nameWithoutModifier } from '../fhir/request/params.js';
import type { FhirRequest, Param } from '../fhir/request/request.js';
import { type SubjectProperties, TREATMENT } from './caller.js';

type Lists = Readonly<Record<string, readonly string[]>>;

/** What the proxy found out about a request. A caller's claims never land here, but for the patient that they fix. */
export interface Facts {
  readonly holder: { readonly ura: string; readonly facility_type: string };
  readonly subject: SubjectProperties;
  /** The token's purpose of use, as a bare code. */
  readonly purpose: string;
  readonly patient?: { readonly id?: string | undefined; readonly bsn?: string | undefined } | undefined;
  /** Need `grants`: the scope of each grant in force that gives the caller's organisation this very resource. */
  readonly grants?: readonly string[] | undefined;
  /** Need `local_consent`: per scope, what the patient's Consents in force say of the caller's organisation. */
  readonly localConsent?: Readonly<Record<string, 'permit' | 'deny'>> | undefined;
  /** Need `content`: the stored version of the resource, and the new one of a resource that is written. */
  readonly content?: Content | undefined;
}

/** The guide's data model. `resource.consents`, `resource.properties` and `context.local_consent` are additions. */
export interface GuideInput {
  readonly subject: { readonly type: string; readonly id: string; readonly properties: SubjectProperties };
  readonly resource: {
    readonly type?: string | undefined;
    readonly id?: string | undefined;
    readonly version_id?: string | undefined;
    readonly consents?: readonly { readonly scope: string }[] | undefined;
    readonly properties?: Facts['content'];
  };
  readonly action: {
    readonly name: string;
    readonly connection_type_code: string;
    readonly request: {
      readonly protocol: string;
      readonly method: string;
      readonly path: string;
      readonly query_params: Lists;
      readonly header: Lists;
      readonly body?: string | undefined;
    };
    readonly fhir_rest: {
      readonly capability_checked: boolean;
      readonly interaction_type: string;
      readonly operation?: string | undefined;
      readonly search_params: Lists;
      readonly include?: readonly string[] | undefined;
      readonly revinclude?: readonly string[] | undefined;
    };
    readonly properties: { readonly method: string };
  };
  readonly context: {
    readonly data_holder_facility_type: string;
    readonly data_holder_organization_id: string;
    readonly patient_bsn?: string | undefined;
    readonly patient_id?: string | undefined;
    readonly mitz_consent: boolean;
    readonly local_consent?: Facts['localConsent'];
    readonly purpose_of_use: string;
  };
}

/** Gives the input for one policy's `capability_checked` and one answer of Mitz. All the rest is built once. */
export function guideInput(
  request: FhirRequest,
  facts: Facts,
): (capabilityChecked: boolean, mitz: boolean) => GuideInput {
  const { method, type, operation, params } = request;
  const { holder, patient } = facts;
  const subject = {
    type: 'organization',
    id: `URA|${facts.subject.subject_organization_id ?? ''}`,
    properties: facts.subject,
  };
  const resource = {
    type,
    id: request.id,
    version_id: request.versionId,
    consents: facts.grants?.map((scope) => ({ scope })),
    properties: facts.content,
  };
  const http = {
    protocol: request.protocol,
    method,
    path: request.path,
    query_params: group(request.query),
    header: Object.fromEntries(Object.entries(request.headers).map(([name, list]) => [capitalise(name), list])),
    body: request.body?.toString('base64'),
  };
  const searchParams = group(params.filter(isSearchParam));
  const [include, revinclude] = [valuesOf(params, '_include'), valuesOf(params, '_revinclude')];
  return (capabilityChecked, mitz) => ({
    subject,
    resource,
    action: {
      name: request.interaction.replace(/-.*/, ''),
      connection_type_code: 'hl7-fhir-rest',
      request: http,
      fhir_rest: {
        capability_checked: capabilityChecked,
        interaction_type: request.interaction,
        operation: operation && type ? `${type}-${operation}` : operation,
        search_params: searchParams,
        include,
        revinclude,
      },
      properties: { method },
    },
    context: {
      data_holder_facility_type: holder.facility_type,
      data_holder_organization_id: holder.ura,
      patient_bsn: patient?.bsn,
      patient_id: patient?.id,
      mitz_consent: mitz,
      local_consent: facts.localConsent,
      purpose_of_use: purposeOfUse(facts.purpose),
    },
  });
}

/** The guide's example writes `treatment`, and gives no word for any other purpose. */
export function purposeOfUse(code: string): string {
  return code === TREATMENT ? 'treatment' : code;
}

/** Leaves out the views of the resource that a policy cannot read. The whole resource may hold an attachment. */
export function withContent(input: GuideInput, views: readonly string[] | 'all'): GuideInput {
  const { properties } = input.resource;
  if (!properties || views === 'all') return input;
  const read = (Object.keys(properties) as (keyof Content)[]).filter((view) => views.includes(view));
  const resource = { ...input.resource, properties: Object.fromEntries(read.map((view) => [view, properties[view]])) };
  return { ...input, resource };
}

function group(params: readonly Param[]): Lists {
  const lists = new Map<string, string[]>();
  for (const { name, value } of params) if (!lists.get(name)?.push(value)) lists.set(name, [value]);
  return Object.fromEntries(lists);
}

function valuesOf(params: readonly Param[], name: string): string[] | undefined {
  const values = params.filter((param) => nameWithoutModifier(param.name) === name).map((param) => param.value);
  return values.length > 0 ? values : undefined;
}

export function capitalise(header: string): string {
  return header.replace(/\b[a-z]/g, (letter) => letter.toUpperCase());
}

/** Credentials, and what describes the connection or claims to. No policy sees these. */
export const HIDDEN_HEADERS =
  /^(?:(?:proxy-)?authorization|dpop|cookie|host|connection|keep-alive|upgrade|te|expect|transfer-encoding|content-(?:length|encoding)|forwarded|x-forwarded-.*|x-real-ip)$|token|secret|password|api-?key|cert/;
