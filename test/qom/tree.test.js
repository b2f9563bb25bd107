import { beforeEach, expect, test } from 'vitest';
import { oneOf, uint8 } from '../../src-emu/qom/kinds.ts';
import { QomObject } from '../../src-emu/qom/object.ts';
import { alias, constantLink, link, REALIZED, UNREALIZED, value } from '../../src-emu/qom/property.ts';
import { ObjectTree } from '../../src-emu/qom/tree.ts';
import { TypeRegistry } from '../../src-emu/qom/types.ts';

let log, types, tree, shelf;

class Lamp extends QomObject {
  onRealize() {
    this.onUnrealize(() => log.push('undone'));
    if (this.get('watts') === 0) throw new Error('no power');
  }
  onUnparent() {
    log.push('unparented');
  }
  finalize() {
    log.push('finalized');
  }
}

beforeEach(() => {
  log = [];
  types = new TypeRegistry();
  types.register({
    name: 'lamp',
    parent: 'thing',
    Class: Lamp,
    interfaces: ['bright', 'warm'],
    setUp: () => log.push('lamp'),
    properties: {
      watts: value(uint8, '', { default: 40 }),
      colour: value(oneOf('red', 'blue'), '', { writableIn: [UNREALIZED, REALIZED] }),
      double: value(uint8, '', { get: (lamp) => lamp.get('watts') * 2 }),
      secret: value(uint8, '', { writeOnly: true }),
      next: link('lamp', '', { check: (_, target) => expect(target.get('watts'), 'too strong').toBeLessThan(100) }),
    },
  });
  types.register({
    name: 'thing',
    abstract: true,
    setUp: () => log.push('thing'),
    setUpDescendant: ({ name }) => log.push(`hook ${name}`),
  });
  types.register({ name: 'radiant', parent: 'interface' });
  for (const name of ['bright', 'warm']) types.register({ name, parent: 'radiant' });
  tree = new ObjectTree(types);
  shelf = tree.container('/room/shelf');
});

test('types are set up on first use, parent first, and can be listed', () => {
  expect(log).toEqual([]);
  expect(types.list('thing').map(({ name }) => name)).toEqual(['lamp']);
  expect(log).toEqual(['thing', 'hook lamp', 'lamp']);
  expect(types.list('thing', true)).toHaveLength(2);
  expect(() => types.get('thing').instantiate()).toThrow(/abstract/);
  expect(() => types.register({ name: 'lamp' })).toThrow(/two types/);
  types.register({ name: 'copy', parent: 'lamp', properties: { watts: value(uint8, '') } });
  expect(() => types.get('copy')).toThrow(/already has "watts"/);
});

test('a cast fails when it is wrong or ambiguous', () => {
  const lamp = tree.create('lamp', shelf, 'a');
  expect(['thing', 'warm', 'radiant', 'container'].map((name) => lamp.cast(name))).toEqual([lamp, lamp, null, null]);
  expect(() => lamp.assertCast('container')).toThrow(/cannot serve/);
});

test('properties keep to their phases and their access', () => {
  const lamp = tree.create('lamp', shelf, 'a', { watts: '0x10', secret: '1' });
  tree.setText(lamp, 'colour', 'red');
  expect(['double', 'colour', 'next'].map((name) => tree.getText(lamp, name))).toEqual(['32', 'red', '']);
  expect(() => lamp.set('watts', 1)).toThrow(/while it is realized/);
  expect(() => lamp.set('double', 1)).toThrow(/read-only/);
  expect(() => lamp.get('secret')).toThrow(/cannot be read/);
  expect(() => lamp.addProperty('a/b', value(uint8, ''))).toThrow(/cannot name/);
  shelf.addProperty('tint', { ...alias(lamp, 'colour'), release: () => log.push('released') });
  tree.setText(shelf, 'tint', 'blue');
  shelf.removeProperty('tint');
  expect([lamp.get('colour'), log.at(-1)]).toEqual(['blue', 'released']);
});

test('a failed creation leaves nothing behind', () => {
  expect(() => tree.create('lamp', shelf, 'a', { watts: '0' })).toThrow('no power');
  expect(log.slice(-3)).toEqual(['undone', 'unparented', 'finalized']);
  expect([...shelf.children()]).toEqual([]);
});

test('a link is checked, and keeps its target alive', () => {
  const first = tree.create('lamp', shelf, 'a');
  tree.create('lamp', shelf, 'strong', { watts: '200' });
  expect(() => tree.create('lamp', shelf, 'b', { next: 'strong' })).toThrow(/too strong/);
  expect(() => tree.create('lamp', shelf, 'b', { next: '/room' })).toThrow(/needs a lamp/);
  const second = tree.create('lamp', shelf, 'b', { next: 'a' });
  log.length = 0;
  first.unparent();
  expect([log.includes('finalized'), tree.pathOf(first)]).toEqual([false, null]);
  second.unparent();
  expect(log.filter((entry) => entry === 'finalized')).toHaveLength(2);
});

test('paths follow children and links, and a partial one reports ambiguity', () => {
  const lamp = tree.create('lamp', shelf, 'a');
  tree.root.addProperty('favourite', constantLink(lamp, ''));
  tree.container('/a');
  expect(tree.pathOf(tree.resolve('/favourite'))).toBe('/room/shelf/a');
  expect(tree.resolve('a', 'lamp')).toBe(lamp);
  expect(tree.resolve('/shelf')).toBeNull();
  expect(() => tree.resolve('a')).toThrow(/ambiguous/);
  expect(() => tree.root.addChild('again', lamp)).toThrow(/already has a place/);
});
