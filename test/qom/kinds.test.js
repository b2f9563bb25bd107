import fc from 'fast-check';
import { expect, test } from 'vitest';
import { UserError } from '../../src-emu/base/errors.ts';
import * as kinds from '../../src-emu/qom/kinds.ts';

const CASES = [
  ['bool', 'yes', true, 'maybe'],
  ['uint16', '0x0780', 0x780, '65536'],
  ['uint8', '010', 8, '-1'],
  ['int32', '-5', -5, '1.5'],
  ['uint64', '18446744073709551615', 2n ** 64n - 1n, '18446744073709551616'],
  ['size', '1.5G', 1.5 * 2 ** 30, '1.5'],
  ['integerList', '1,4-6', [1, 4, 5, 6], '0-99999999999'],
  ['dateTime', '2006-06-17', new Date(Date.UTC(2006, 5, 17)), '2006-02-30'],
  ['mac', '52-54-00-AB-34-56', '52:54:00:ab:34:56', '52:54:00'],
];

test.each(CASES)('%s reads %s, and names what it refuses', (name, text, value, bad) => {
  expect(kinds[name].parse(text)).toEqual(value);
  expect(kinds[name].parse(kinds[name].print(value))).toEqual(value);
  expect(() => kinds[name].parse(bad)).toThrow(`"${bad}" is not`);
});

test('any text gives a value that survives printing, or an error for the user', () => {
  const text = fc.string({ unit: fc.constantFrom(...'0123456789x-,.:kMTon'), maxLength: 8 });
  const property = fc.property(fc.constantFrom(...CASES), text, ([name], input) => {
    let value;
    try {
      value = kinds[name].parse(input);
    } catch (error) {
      return error instanceof UserError;
    }
    expect(kinds[name].parse(kinds[name].print(value))).toEqual(value);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});
