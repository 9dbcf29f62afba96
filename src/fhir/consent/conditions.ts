// When and for whom a provision holds: its holder, period, recipient, purpose and action.

import { type Element, soleValueAt, valuesAt } from '../document/document.js';
import { isAmong, urasIn } from '../identifiers.js';
import { allOf, anyOf, type Match } from '../match.js';
import { isInForce } from '../period.js';
import { type Actors, ANY_RECIPIENT, type Recipient } from './actors.js';
import { coversPurpose } from './codes.js';

/** What an exception takes over from the provision around it, unless it says otherwise. */
export interface Conditions {
  /** Whether it is for this time, and whether it is for this holder as well. */
  readonly inTime: Match;
  readonly inForce: Match;
  readonly namesHolder: boolean;
  /** False when it may be another holder's, so that a permit gives nothing. */
  readonly isSurelyHere: boolean;
  readonly recipient: Recipient;
  /** Whether the request's purpose counts for a permit here, and for a deny. */
  readonly purpose: { readonly permit: Match; readonly deny: Match };
  readonly actions: readonly string[] | undefined;
}

export const UNCONDITIONAL: Conditions = {
  inTime: true,
  inForce: true,
  namesHolder: false,
  isSurelyHere: true,
  recipient: ANY_RECIPIENT,
  purpose: { permit: true, deny: true },
  actions: undefined,
};

export function conditionsOf(provision: Element, isDeny: boolean, outer: Conditions, actors: Actors): Conditions {
  const { holderUra, now, purposes } = actors.requester;
  const holders = [...provision.children('organization').map(urasIn), ...actors.custodiansOf(provision)];
  const areOthers = (parties: readonly string[][]): boolean =>
    parties.length > 0 && parties.every((uras) => isAnother(uras, holderUra));
  const isModified = provision.children('modifierExtension').length > 0;
  const inTime = allOf([outer.inTime, isInForce(provision.children('period'), now), !isModified || undefined]);
  const namesHolder = holders.some((uras) => uras.join() === holderUra);
  return {
    inTime,
    // A deny that names this holder holds here, whomever the provision around it is for.
    inForce: allOf([inTime, (isDeny && namesHolder && outer.isSurelyHere) || outer.inForce, !areOthers(holders)]),
    namesHolder: outer.namesHolder || namesHolder,
    // An exception to a deny reaches as far as that deny does, and a wish for emergencies is honoured anywhere.
    isSurelyHere:
      outer.isSurelyHere &&
      !areOthers([...actors.keepersOf(provision), ...actors.custodiansOf(provision)]) &&
      (isDeny || isForEmergency(provision) || actors.isInCustodyHere(provision)),
    recipient: actors.recipientOf(provision, isDeny) ?? outer.recipient,
    purpose: purposeOf(provision.children('purpose'), isDeny, purposes) ?? outer.purpose,
    actions: provision.children('action').length > 0 ? valuesAt(provision, 'action.coding.code') : outer.actions,
  };
}

/** A party without a URA may be the holder. */
export function isAnother(uras: readonly string[], holderUra: string): boolean {
  return uras.length > 0 && isAmong(holderUra, uras) === false;
}

export function isForEmergency(provision: Element): boolean {
  const purposes = valuesAt(provision, 'purpose.code');
  return purposes.length > 0 && purposes.every((code) => code === 'ETREAT' || code === 'BTG');
}

function purposeOf(
  codings: readonly Element[],
  isDeny: boolean,
  purposes: readonly string[],
): Conditions['purpose'] | undefined {
  if (codings.length === 0) return undefined;
  const codes = codings.map((coding) => soleValueAt(coding, 'code'));
  const exact = anyOf(codes.map((code) => (code ? purposes.includes(code) : undefined)));
  const deny = anyOf(codings.map((coding) => coversPurpose(coding, purposes)));
  // An exception to a deny reaches as far as that deny does.
  return { permit: exact || (isDeny && deny) || exact, deny };
}
