import { Code, type Imports } from './code.ts';
import type { Callee, Type } from './value.ts';
import { Writer } from './writer.ts';

/** Every module imports the machine's memory and table from `machine`, and functions by name from `routines`. */
export const IMPORTS = { machine: 'machine', routines: 'routines' } as const;
/** The name under which a module exports its function that has no slot. */
export const EXPORT_NAME = 'main';

const Section = { CUSTOM: 0, TYPE: 1, IMPORT: 2, FUNCTION: 3, EXPORT: 7, ELEMENT: 9, CODE: 10 } as const;
const Kind = { FUNCTION: 0, TABLE: 1, MEMORY: 2 } as const;
const HEADER = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
const [FUNCTION_TYPE, FUNCREF, I32_CONST, END] = [0x60, 0x70, 0x41, 0x0b];

interface Definition {
  readonly name: string;
  readonly type: number;
  readonly code: Code;
  readonly locals: Uint8Array;
  readonly slot: number | undefined;
}

/** Collects functions and encodes them as one module (core spec, section 5.5). */
export class ModuleBuilder implements Imports {
  readonly #types: { parameters: readonly Type[]; result: Type | null }[] = [];
  readonly #callees: Callee[] = [];
  readonly #functions: Definition[] = [];

  /** Instantiating the module puts the function in that slot of the table. Without a slot it is exported. */
  define({ name, parameters, result }: Callee, write: (code: Code) => void, slot?: number): void {
    const code = new Code(this, parameters.length);
    write(code);
    if (result !== null) code.unreachable();
    const locals = new Writer();
    locals.vector(code.locals, (type) => locals.bytes([1, type]));
    this.#functions.push({ name, type: this.typeIndex(parameters, result), code, locals: locals.finish(), slot });
  }

  typeIndex(parameters: readonly Type[], result: Type | null): number {
    const index = this.#types.findIndex((type) => type.result === result && `${type.parameters}` === `${parameters}`);
    return index >= 0 ? index : this.#types.push({ parameters, result }) - 1;
  }

  functionIndex(callee: Callee): number {
    const index = this.#callees.indexOf(callee);
    return index >= 0 ? index : this.#callees.push(callee) - 1;
  }

  encode(): Uint8Array<ArrayBuffer> {
    const out = new Writer();
    const section = (id: number, write: () => void): void => {
      out.byte(id);
      out.sized(write);
    };
    const importFrom = (module: string, name: string, description: number[]): void => {
      out.name(module);
      out.name(name);
      out.bytes(description);
    };
    const calleeTypes = this.#callees.map(({ parameters, result }) => this.typeIndex(parameters, result));
    const functions = this.#functions.map((definition, i) => ({ ...definition, index: this.#callees.length + i }));

    out.bytes(HEADER);
    section(Section.TYPE, () =>
      out.vector(this.#types, ({ parameters, result }) =>
        out.bytes([FUNCTION_TYPE, parameters.length, ...parameters, ...(result === null ? [0] : [1, result])]),
      ),
    );
    section(Section.IMPORT, () => {
      out.unsigned(this.#callees.length + 2);
      importFrom(IMPORTS.machine, 'memory', [Kind.MEMORY, 0, 1]);
      importFrom(IMPORTS.machine, 'table', [Kind.TABLE, FUNCREF, 0, 1]);
      this.#callees.forEach(({ name }, i) => importFrom(IMPORTS.routines, name, [Kind.FUNCTION, calleeTypes[i]]));
    });
    section(Section.FUNCTION, () => out.vector(functions, ({ type }) => out.unsigned(type)));
    section(Section.EXPORT, () =>
      out.vector(
        functions.filter(({ slot }) => slot === undefined),
        ({ index }) => {
          out.name(EXPORT_NAME);
          out.byte(Kind.FUNCTION);
          out.unsigned(index);
        },
      ),
    );
    section(Section.ELEMENT, () =>
      out.vector(
        functions.filter(({ slot }) => slot !== undefined),
        ({ slot, index }) => {
          out.bytes([0, I32_CONST]);
          out.signed(slot!);
          out.bytes([END, 1]);
          out.unsigned(index);
        },
      ),
    );
    section(Section.CUSTOM, () => {
      out.name('metadata.code.branch_hint');
      out.vector(functions, ({ index, code, locals }) => {
        out.unsigned(index);
        out.vector(code.hints, ({ offset, likely }) => {
          out.unsigned(locals.length + offset);
          out.byte(1);
          out.byte(Number(likely));
        });
      });
    });
    section(Section.CODE, () =>
      out.vector(functions, ({ code, locals }) =>
        out.sized(() => {
          out.bytes(locals);
          out.bytes(code.body.finish());
          out.byte(END);
        }),
      ),
    );
    // Function names are what a profiler shows.
    section(Section.CUSTOM, () => {
      out.name('name');
      section(1, () =>
        out.vector(functions, ({ index, name }) => {
          out.unsigned(index);
          out.name(name);
        }),
      );
    });
    return out.finish();
  }
}
