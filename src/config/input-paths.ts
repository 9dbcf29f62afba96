// The paths that a policy's input has, and which of them a slip may have meant.

import type { GuideInput } from '../policy/input.js';
import { INPUT_SCHEMA, type Schema } from '../policy/input-schema.js';
import type { InputShape } from '../policy/policy.js';
import { shapeInput } from '../policy/shapes.js';
import { distance } from './problems.js';

/** Stands for any member. */
export const ANY = '*';

export type Members = Readonly<Record<string, unknown>>;

/** An input with every member that this shape can have. */
export function exampleOf(shape: InputShape): Members {
  const fill = ({ type, properties = {}, additionalProperties }: Schema): unknown => {
    // A search has all that any other request has.
    if (type !== 'object') return { array: [], boolean: true, string: 'search-type' }[type];
    const members = Object.entries(properties).map(([name, inner]) => [name, fill(inner)]);
    return Object.fromEntries(additionalProperties ? [...members, [ANY, []]] : members);
  };
  return shapeInput(fill(INPUT_SCHEMA) as GuideInput, shape) as Members;
}

export function pathsIn(members: Members, parent: string): string[] {
  return Object.entries(members).flatMap(([name, inner]) =>
    name === ANY ? [] : [`${parent}.${name}`, ...(isObject(inner) ? pathsIn(inner, `${parent}.${name}`) : [])],
  );
}

/**
 * By its last name, and of equally near ones that under the same parent. Advice that is followed must not make a rule
 * true for everyone, so what is far off gets none, and none leads to another part of the input, which it may be compared with.
 */
export function nearest(paths: readonly string[], parent: string, name: string): string | undefined {
  const edits = (path: string): number => {
    const last = path.slice(path.lastIndexOf('.') + 1);
    const isPart = last.startsWith(`${name}_`) || last.endsWith(`_${name}`);
    const ofName = last === `subject_${name}` ? 0.5 : isPart ? 1 : distance(last, name.slice(0, 64));
    return ofName > Math.max(1, name.length / 4)
      ? Infinity
      : ofName + (path === `${parent}.${last}` ? 0 : path.startsWith(parent) ? 0.25 : 1.5);
  };
  const [, part] = parent.split('.');
  const isAlike = (path: string): boolean =>
    ['holder', 'local'].every((word) => name.includes(word) || !path.includes(word)) &&
    (!part || path.split('.')[1] === part || (name.startsWith('subject_') && path.endsWith(`.${name}`)));
  return paths
    .filter((path) => isAlike(path) && edits(path) < Infinity)
    .sort((a, b) => edits(a) - edits(b) || a.length - b.length)[0];
}

/** In Rego a list or an object is true, also an empty one, and it differs from every text. */
export function cautionFor(path: string, example: Members): string {
  const value = path
    .split('.')
    .slice(1)
    .reduce<unknown>((inner, name) => (isObject(inner) ? (inner[name] ?? inner[ANY]) : undefined), example);
  if (Array.isArray(value)) return ' That is a list, so test its items with `in`.';
  if (typeof value === 'boolean') return ' That is true or false, and never equal to a text.';
  return isObject(value) ? ' That is an object, so test one of its members.' : '';
}

/** What the schema says of it. A name that is near may still hold something else than was meant. */
export function descriptionOf(path: string): string {
  const names = path.split('.').slice(1);
  const schema = names.reduce<Schema | undefined>((inner, name) => inner?.properties?.[name], INPUT_SCHEMA);
  return schema?.description ? ` Check that it holds what you need: "${schema.description}"` : '';
}

export function isObject(value: unknown): value is Members {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
