// A path that is never in the input is undefined in Rego, and no error. Under `not`, it lets everyone in.

import { propertyFrom } from '../auth/properties.js';
import { isSearchParam } from '../fhir/request/params.js';
import { capitalise, HIDDEN_HEADERS } from '../policy/input.js';
import { CLAIMS } from '../policy/input-schema.js';
import type { Policy } from '../policy/policy.js';
import { ANY, cautionFor, descriptionOf, exampleOf, isObject, type Members, nearest, pathsIn } from './input-paths.js';
import type { Config } from './load.js';
import { describeProblem, distance } from './problems.js';
import type { HolderConfig } from './schema.js';

/** A claim with a shorter name is as likely the holder's own as a slip: `client_ip`. */
const LEAST_SLIP_CHARS = 14;

/** A warning for each path that one of the holders' own policies spells out, and that its input does not have. */
export function policySlips(holders: Config['holders'], policies: readonly (readonly Policy[])[]): string[] {
  return holders.flatMap(({ file, config }, at) =>
    (policies[at] ?? []).flatMap((policy, index) =>
      (policy.isShipped ? [] : slipsOf(policy, config)).map((cause) =>
        describeProblem({ file, key: `policies[${index}]`, ...cause }),
      ),
    ),
  );
}

export function slipsOf(
  { name, input, dependencies }: Policy,
  { issuers }: Pick<HolderConfig, 'issuers'>,
): { cause: string; suggestion: string }[] {
  const example = exampleOf(input);
  const claimsAt = input === 'knooppunt' ? 'input.subject' : 'input.subject.properties';
  // Of equally near paths, that in `context` is the likelier.
  const known = pathsIn(example, 'input').reverse();
  const adviceFor = (path: string): string =>
    `Did you mean ${path}?${cautionFor(path, example)}${input === 'knooppunt' ? '' : descriptionOf(path)}`;
  // That shape renames the guide's members and leaves some empty, so a name that is merely like one says little.
  const isTypo = (path: string, parent: string, name: string): boolean =>
    !(name in CLAIMS) && path.startsWith(`${parent}.`) && distance(path.slice(parent.length + 1), name) <= 1;
  const candidatesFor = (parent: string, name: string): string[] =>
    input === 'knooppunt' ? known.filter((path) => isTypo(path, parent, name)) : known;
  const look = (members: Members, path: readonly string[]): ReturnType<typeof slipsOf> =>
    dependencies.namesUnder(...path).flatMap((key) => {
      const parent = ['input', ...path].join('.');
      const inner = members[key];
      if (Object.hasOwn(members, key)) return look(isObject(inner) ? inner : {}, [...path, key]);
      const warn = (meant: string | undefined, cause = 'is never in the input'): ReturnType<typeof slipsOf> => [
        {
          cause: `${name} reads ${parent}.${key}, which ${cause}`,
          suggestion: meant ? adviceFor(meant) : 'explain --json shows an input.',
        },
      ];
      const near = (meant: string): string | undefined => nearest(candidatesFor(parent, meant), parent, meant);
      if (Object.keys(members).length === 0) return warn(cautionFor(parent, example) ? parent : undefined);
      const header = capitalise(key.toLowerCase());
      if (parent.endsWith('.header') && HIDDEN_HEADERS.test(key.toLowerCase())) return warn(undefined);
      if (parent.endsWith('.header') && header !== key) return warn(`${parent}.${header}`);
      if (parent.endsWith('.search_params') && !isSearchParam({ name: key, value: '' }))
        return warn(key.endsWith('include') ? near(key.slice(1)) : undefined);
      const property = parent === claimsAt ? propertyFrom(key) : undefined;
      const isGuides = input === 'knooppunt' && parent === claimsAt && key === 'properties';
      if (isGuides) return warn(near('user'), 'only the shape gf has');
      if (!(ANY in members) || property) {
        // Where the path goes on, the name that is meant must have members too.
        const meant = near(property ?? key);
        const goesOn = dependencies.namesUnder(...path, key).length > 0;
        return warn(goesOn && !known.some((one) => one.startsWith(`${meant}.`)) ? undefined : meant);
      }
      const isMapped = issuers.some(({ claims }) => Object.hasOwn(claims, key));
      const meant = Object.keys(CLAIMS).find((claim) => isSlipFor(claim, key));
      return parent === claimsAt && meant && !isMapped
        ? warn(near(meant), 'is there only if a token has a claim of that name')
        : [];
    });
  return look(example, []);
}

function isSlipFor(claim: string, key: string): boolean {
  const mayDiffer = key.length >= LEAST_SLIP_CHARS ? 2 : key.startsWith('subject_') ? 1 : 0;
  return distance(claim, key) <= mayDiffer || (key.includes('_') && claim === `subject_${key}`);
}
