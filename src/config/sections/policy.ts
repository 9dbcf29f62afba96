import { canonicalName } from '../../policy/rules.js';
import { publicKey } from '../pem.js';
import { didYouMean } from '../problems.js';
import { CAPABILITY, shippedPolicies } from '../shipped.js';
import * as v from '../values.js';

const shippedName = v.scalar('shipped policy', (value) => {
  const names = v.origin().files.once(['shipped'], shippedPolicies);
  const name = canonicalName(value);
  return names.includes(name) ? name : v.refuse(`no shipped policy is called ${value}`, didYouMean(value, names));
});

export const permitParams = v.list(
  v.matching(/^[$A-Za-z_][\w.:-]*(?:=\S.*)?$/, 'is not a parameter', 'Write name or name=value, one per item.'),
);

export const mitzQuestion = v.section({
  category: v.text.optional().describe('The data category. `GGC002` unless the manifest says otherwise.'),
  purpose: v
    .choice('TREAT', 'COC')
    .optional()
    .describe('The purpose of use. `TREAT` unless the manifest says otherwise.'),
});

export const policy = v.section(
  {
    use: shippedName.optional().describe('The name of a shipped policy. Give this or `path`.'),
    path: v.path.optional().describe('A folder of Rego, or a bundle from `opa build -t wasm`.'),
    name: v
      .matching(
        /^[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*$/,
        'is not a Rego package',
        'Write what follows `package` in the Rego.',
      )
      .optional()
      .describe(
        'With `path`: the Rego package whose `allow` rule decides. With `use: capability`: a name of your choice.',
      ),
    signed_by: publicKey.optional().describe('With a bundle: the public key that must have signed it.'),
    input: v
      .choice('gf', 'gf-scalar', 'knooppunt')
      .default('gf')
      .describe('With `path`: the shape of input that the Rego was written for.'),
    mode: v
      .choice('allow', 'require', 'shadow')
      .default('allow')
      .describe(
        'One `allow` policy must allow, and so must every `require` policy. A `shadow` policy is never enforced.',
      ),
    becomes: v
      .choice('allow', 'require')
      .optional()
      .describe(
        'With `mode: shadow`: the mode that it is meant to get. It then disagrees only where that would change the outcome.',
      ),
    permit_params: permitParams
      .default([])
      .describe(
        "Widening parameters, such as `_include`, to permit beside the manifest's. Write `name` or `name=value`.",
      ),
    capability_statements: v
      .list(v.path)
      .optional()
      .describe("CapabilityStatements in JSON or XML, in place of the manifest's."),
    mitz: mitzQuestion.optional().describe('What Mitz is asked for this policy.'),
  },
  ({ use, path, name, mode, becomes, input, signed_by, capability_statements }, context) =>
    v.report(context, [], () => {
      if (!use === !path)
        v.refuse('needs exactly one of use and path', 'Write use for a shipped policy, path for your own.');
      if (path && !name) v.refuse('has a path without a name', 'Add name: the Rego package.');
      if (use && use !== CAPABILITY && name) v.refuse('a shipped policy cannot be renamed', 'Remove name.');
      if (use === CAPABILITY && !capability_statements?.length)
        v.refuse('capability has no rules of its own', 'Add capability_statements: the files that say what it allows.');
      if (becomes && mode !== 'shadow')
        v.refuse('has becomes, but is not on trial', 'Add mode: shadow, or remove becomes.');
      if (use && signed_by) v.refuse('shipped policies are not signed', 'Remove signed_by.');
      if (use && input !== 'gf') v.refuse('shipped policies take the input gf', 'Remove input.');
    }),
);
