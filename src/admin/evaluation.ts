import { z } from 'zod';
import { toRefusal } from '../failure.js';
import { contentFromPaths } from '../fhir/content.js';
import type { Holder } from '../holder/holder.js';
import { purposeCode } from '../policy/caller.js';
import { decide, policiesFor } from '../policy/decide.js';
import { type GuideInput, purposeOfUse } from '../policy/input.js';
import type { Policy, Verdict } from '../policy/policy.js';
import { shapeInput } from '../policy/shapes.js';
import { OutOfTime, type PolicyTime } from '../policy/time-limit.js';

const MAX_EVALUATIONS = 1000;

const properties = z.looseObject({}).optional();
const paths = z.record(z.string(), z.array(z.string())).optional();
const contentSchema = z.object({ stored: paths, new: paths });
const evaluationSchema = z.object({
  subject: z.looseObject({
    type: z.string(),
    id: z.string(),
    properties: z.looseObject({ client_qualifications: z.array(z.string()).optional() }).optional(),
  }),
  // AuthZEN requires resource.id, but the guide's example has none.
  resource: z.looseObject({ type: z.string(), id: z.string().optional(), properties }),
  action: z.looseObject({ name: z.string(), properties }),
  context: z
    .looseObject({ data_holder_organization_id: z.string().optional(), purpose_of_use: z.string().nullish() })
    .optional(),
});

const batchSchema = z.looseObject({
  evaluations: z.array(z.unknown()).max(MAX_EVALUATIONS).default([]),
  options: z
    .object({
      evaluations_semantic: z.enum(['execute_all', 'deny_on_first_deny', 'permit_on_first_permit']).optional(),
    })
    .optional(),
});

interface Evaluated {
  readonly decision: boolean;
  readonly context: object;
}

export class BadEvaluation extends Error {}

/** The input is taken as given: nothing is looked up, and Mitz is not asked. */
export async function evaluateOne(holders: readonly Holder[], body: unknown, time: PolicyTime): Promise<Evaluated> {
  const given = parsed(evaluationSchema, body);
  // The guide's example writes `URA|123`. Policies compare the bare number, which is what the proxy gives them.
  const ura = given.context?.data_holder_organization_id?.replace(/^URA\|/, '');
  const purpose = purposeCode(given.context?.purpose_of_use ?? undefined);
  if (!purpose) throw new BadEvaluation('context.purpose_of_use: give one code, bare or as system|code.');
  const context = { ...given.context, data_holder_organization_id: ura, purpose_of_use: purposeOfUse(purpose) };
  const input = { ...given, resource: withViews(given.resource), context };
  const own = holders.filter(({ config }) => config.ura === ura);
  if (own.length === 0)
    return {
      decision: false,
      context: { reason: 'context.data_holder_organization_id names no data holder that is served here.' },
    };
  // One URA may have several holder files. Each decides with its own policies.
  const decisions = await Promise.all(
    own.map((holder) => {
      const verdicts = new Map<Policy, Verdict>();
      const judge = (policy: Policy): Verdict => {
        const verdict =
          verdicts.get(policy) ?? policy.evaluate(shapeInput(input as unknown as GuideInput, policy.input), time);
        verdicts.set(policy, verdict);
        return verdict;
      };
      return decide(
        policiesFor(holder.policies, input.subject.properties?.client_qualifications ?? []),
        judge,
        async () => false,
      );
    }),
  );
  const policies = decisions.flatMap(({ verdicts }) =>
    verdicts.map(([{ name }, { allow, reasons }]) => ({ name, allow, reasons })),
  );
  return { decision: decisions.some(({ allow }) => allow), context: { policies } };
}

/** Shipped policies read the small views of a resource. A caller may give those itself, or `stored` and `new`. */
function withViews(resource: { readonly properties?: object | undefined }): object {
  const { data } = contentSchema.safeParse(resource.properties);
  if (!data?.stored && !data?.new) return resource;
  return { ...resource, properties: { ...contentFromPaths(data.stored, data.new), ...resource.properties } };
}

export async function evaluateMany(
  holders: readonly Holder[],
  body: unknown,
  time: PolicyTime,
): Promise<Evaluated | { evaluations: Evaluated[] }> {
  const { evaluations: items, options, ...defaults } = parsed(batchSchema, body);
  if (items.length === 0) return evaluateOne(holders, defaults, time);
  const stopAt = { execute_all: undefined, deny_on_first_deny: false, permit_on_first_permit: true }[
    options?.evaluations_semantic ?? 'execute_all'
  ];
  const evaluations: Evaluated[] = [];
  for (const item of items) {
    const isObject = typeof item === 'object' && item !== null && !Array.isArray(item);
    const evaluated = await evaluateOne(holders, isObject ? { ...defaults, ...item } : item, time).catch(failed);
    evaluations.push(evaluated);
    if (evaluated.decision === stopAt) break;
  }
  return { evaluations };
}

export function failureStatus(cause: unknown): number {
  return cause instanceof OutOfTime ? cause.status : 500;
}

function failed(cause: unknown): Evaluated {
  const error =
    cause instanceof BadEvaluation
      ? { status: 400, message: cause.message }
      : { status: failureStatus(cause), message: toRefusal(cause).message };
  return { decision: false, context: { error } };
}

function parsed<T>(schema: z.ZodType<T>, body: unknown): T {
  const { data, error } = schema.safeParse(body);
  if (error)
    throw new BadEvaluation(
      error.issues.map(({ path, message }) => `${path.join('.') || 'body'}: ${message}`).join('; '),
    );
  return data as T;
}
