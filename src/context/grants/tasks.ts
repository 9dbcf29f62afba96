// A Task as a grant, after the ministry's draft for referrals: its requester gives its owner what it refers to.

import { isInForce } from '../../fhir/consent/period.js';
import { type Element, select, valueAt } from '../../fhir/document/document.js';
import { ownerOf } from '../../fhir/ownership/owner-of.js';
import { belongsTo } from '../../fhir/ownership/patient.js';
import type { Consents } from '../consents.js';
import type { Patient } from '../patients.js';
import type { Server } from '../stored-resources.js';
import { Parties } from './parties.js';

export const TASK_SCOPE = 'referral';
const OPEN_STATUSES: readonly string[] = ['requested', 'received', 'accepted', 'ready', 'in-progress', 'on-hold'];

export function isOpen(task: Element): boolean {
  return OPEN_STATUSES.includes(valueAt(task, 'status') ?? '');
}

/** Finds the open Tasks that the holder requested for a patient. Without a `person`, those for any patient. */
export class Tasks {
  private readonly parties: Parties;

  constructor(
    private readonly server: Server,
    private readonly consents: Consents,
  ) {
    this.parties = new Parties(consents.resources, server.addresses);
  }

  /** Whether this Task is a grant to the caller now. */
  async isGrant(task: Element, person: Patient | undefined): Promise<boolean> {
    const { subject, now } = this.consents.requester;
    return (
      task.children('modifierExtension').length === 0 &&
      isInForce(select(task, 'restriction.period'), now) === true &&
      (await this.isHolders(task, person)) &&
      this.parties.is(task, 'owner', subject.ura)
    );
  }

  /** Whomever they are for. Each search is made only when the caller of this method reads on. */
  async *open(person: Patient | undefined): AsyncGenerator<Element> {
    const { lookup } = this.server;
    const status = OPEN_STATUSES.join(',');
    const patient = person?.ids?.map((id) => `Patient/${id}`).join(',');
    if (patient || !person)
      yield* this.holders(await lookup.search('Task', { status, _count: '500', ...(patient && { patient }) }), person);
    if (person) yield* this.holders(await lookup.searchUnlinked('Task', { status }), person);
  }

  private async *holders(found: readonly Element[], person: Patient | undefined): AsyncGenerator<Element> {
    const tasks = found.filter((task) => this.isOpenFor(task, person));
    await this.parties.prefetch(tasks);
    for (const task of tasks) {
      this.consents.resources.add(task);
      if (await this.isHolders(task, person)) yield task;
    }
  }

  private async isHolders(task: Element, person: Patient | undefined): Promise<boolean> {
    return this.isOpenFor(task, person) && this.parties.is(task, 'requester', this.consents.requester.holderUra);
  }

  private isOpenFor(task: Element, person: Patient | undefined): boolean {
    const owner = ownerOf(task, this.server, []);
    return isOpen(task) && owner.kind === 'patient' && (!person || belongsTo(owner, person));
  }
}
