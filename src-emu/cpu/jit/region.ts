/** Choosing the blocks to compile together, and ordering them for structured control flow. */
import { PAGE_BYTES } from '../../memory/host-memory.ts';
import type { Block, CodeCache } from '../cache/code-cache.ts';
import type { Instruction } from '../decode/instruction.ts';

export interface Node {
  readonly block: Block;
  readonly instructions: readonly Instruction[];
  /** Where the last instruction goes within the region. Null leaves it. */
  taken: Node | null;
  following: Node | null;
  /** The place in reverse postorder: only an edge that closes a loop goes to an earlier or equal one. */
  order: number;
  dominator: Node | null;
  forwardEdges: number;
  isLoopHeader: boolean;
}

const MAX_REGION_INSTRUCTIONS = 400;
const EDGES = ['taken', 'following'] as const;

/** The blocks of the entry's page that have run before and that direct jumps reach, the entry first. */
export function formRegion(cache: CodeCache, entry: Block): Node[] {
  const nodes = new Map<Block, Node>();
  const page = entry.host - (entry.host % PAGE_BYTES);
  let size = 0;
  const add = (block: Block): Node => {
    const instructions = cache.decode(block);
    size += instructions.length;
    nodes.set(block, {
      block,
      instructions,
      taken: null,
      following: null,
      order: -1,
      dominator: null,
      forwardEdges: 0,
      isLoopHeader: false,
    });
    return nodes.get(block)!;
  };
  const nodeAt = (offset: number): Node | null => {
    const block = offset >= 0 && offset < PAGE_BYTES ? cache.find(page + offset, entry.mode) : undefined;
    return block ? (nodes.get(block) ?? (size < MAX_REGION_INSTRUCTIONS ? add(block) : null)) : null;
  };
  const root = add(entry);
  for (const node of nodes.values()) {
    const { definition, offset, length, immediate, bits } = node.instructions.at(-1)!;
    // A 16-bit target wraps, so its place in the page depends on where the page is mapped.
    const isDirect = definition.flow === 'jump' || definition.flow === 'branch' || definition.flow === 'call';
    if (isDirect && bits !== 16) node.taken = nodeAt(offset + length + Number(immediate));
    if (definition.flow === 'branch') node.following = nodeAt(offset + length);
  }
  return analyse(root);
}

function analyse(root: Node): Node[] {
  const ordered: Node[] = [];
  const visit = (node: Node | null): void => {
    if (!node || node.order === 0) return;
    node.order = 0;
    for (const edge of EDGES) visit(node[edge]);
    ordered.unshift(node);
  };
  visit(root);
  ordered.forEach((node, order) => (node.order = order));

  for (const node of ordered) {
    for (const edge of EDGES) {
      const target = node[edge];
      if (!target) continue;
      if (target.order > node.order) {
        target.forwardEdges++;
        target.dominator = commonDominator(target.dominator ?? node, node);
      } else if (commonDominator(target, node) === target) {
        target.isLoopHeader = true;
      } else {
        node[edge] = null; // a second way into a loop, which structured code cannot express
      }
    }
  }
  return ordered;
}

function commonDominator(a: Node, b: Node): Node {
  while (a !== b) {
    if (a.order > b.order) a = a.dominator!;
    else b = b.dominator!;
  }
  return a;
}
