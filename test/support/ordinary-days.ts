import { createHash } from 'node:crypto';
import { access, by, refused } from './audit.js';

const SUMMARY = ['Patient', 'Condition', 'AllergyIntolerance', 'MedicationRequest', 'Observation', 'Procedure'];
const NAMES = ['de Vries', 'Jansen', 'Bakker', 'El Amrani', 'Visser', 'Smit', 'Yılmaz', 'Mulder', 'de Boer', 'Bos'];
const ORGANIZATIONS = [
  { name: 'Ziekenhuis Het Anker', type: 'V4', role: '01.016', users: 30, patientsADay: 0.5 },
  { name: 'Huisartsenpost Zuid', type: 'N6', role: '01.015', users: 12, patientsADay: 1.5 },
  { name: 'Apotheek De Vijzel', type: 'J8', role: '17.000', users: 4, patientsADay: 4 },
  { name: 'Thuiszorg De Brug', type: 'T2', role: '30.000', users: 10, patientsADay: 0.4 },
];

/** Requests from 1 March 2026 on, always the same: some users are busier, and one patient in ten gave no consent. */
export function ordinaryDays(days: number) {
  let draws = 0;
  const hex = () => createHash('sha256').update(`${draws++}`).digest('hex');
  const random = () => Number.parseInt(hex().slice(0, 8), 16) / 2 ** 32;
  const events = [];
  for (const [index, { name, type, role, users, patientsADay }] of ORGANIZATIONS.entries()) {
    for (let user = 0; user < users; user++) {
      const caller = by(`9000${index}${String(user).padStart(4, '0')}`, {
        subject_name: `${'AEJMS'[(user + index) % 5]}. ${NAMES[(3 * user + index + Math.floor(user / 10)) % 10]}`,
        subject_role: [role],
        subject_organization: name,
        subject_organization_id: `0000100${index}`,
        subject_facility_type: type,
      });
      const visits = Math.round(days * patientsADay * (0.3 + 1.7 * random()));
      for (let visit = 0; visit < visits; visit++) {
        const number = Math.floor(random() * 5000);
        const start = Date.UTC(2026, 2, 1 + Math.floor(random() * days), 6) + (random() + random()) * 6 * 3_600_000;
        const permit = number % 10 !== 0;
        const searches = SUMMARY.map((type, n) =>
          access(hex().replace(/(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5'), {
            ...caller,
            time: new Date(start + 100 * n).toISOString(),
            purpose: 'TREAT',
            patient: { id: `p${number}`, bsn: `99990${String(number).padStart(4, '0')}` },
            request: { method: 'GET', url: `/${type}`, interaction: 'search-type', type },
            mitz: [{ category: 'GGC002', purpose: 'TREAT', permit, cached: false }],
            ...(permit ? { released: [`${type}/${number}`] } : refused),
          }),
        );
        events.push(...searches);
      }
    }
  }
  return events.sort((a, b) => (a.time < b.time ? -1 : 1));
}
