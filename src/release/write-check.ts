import type { Permit } from '../authorize/permit.js';
import type { ReleaseCheck } from './may-leave.js';

/** Refuses a write that would change a restricted resource, make one, or erase a reference that the caller never saw. */
export async function checkRestrictedWrite(
  { request, stored, refuse }: Permit,
  { restrictions }: ReleaseCheck,
): Promise<void> {
  if (!restrictions) return;
  const current = stored?.status === 200 ? stored.document?.root : undefined;
  const written = request.interaction === 'patch' ? undefined : request.document?.root;
  for (const version of [current, written]) {
    if (version && (await restrictions.withholds(version))) throw refuse('the resource is restricted');
  }
  if (current && (await restrictions.targetsIn([current])).size > 0) {
    throw refuse('the resource refers to a restricted one, and a change would erase that reference');
  }
}
