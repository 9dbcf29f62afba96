export const row = (...cells) =>
  console.log(
    `| ${cells.map((cell) => (typeof cell === 'number' ? cell.toFixed(cell < 10 ? 1 : 0) : cell)).join(' | ')} |`,
  );
export const table = (...names) => console.log(`\n| ${names.join(' | ')} |\n|${'---|'.repeat(names.length)}`);
