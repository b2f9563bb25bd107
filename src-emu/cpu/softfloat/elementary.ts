/** The elementary functions, by series in BigInt arithmetic that is far more precise than any result needs. */

/** The value is digits * 2^scale. */
export interface Big {
  readonly digits: bigint;
  readonly scale: number;
}

const PRECISION = 128;
/** Series are summed in fixed point, with this as one. */
const POINT = BigInt(PRECISION);
const UNIT = 1n << POINT;

export const abs = (value: bigint): bigint => (value < 0n ? -value : value);

export function bitLength(value: bigint): number {
  const digits = abs(value).toString(16);
  return digits.length * 4 + 28 - Math.clz32(parseInt(digits[0], 16));
}

const whole = (value: number): Big => ({ digits: BigInt(value), scale: 0 });
const fromFixed = (digits: bigint): Big => ({ digits, scale: -PRECISION });
const negate = ({ digits, scale }: Big): Big => ({ digits: -digits, scale });
const multiply = (a: Big, b: Big): Big => ({ digits: a.digits * b.digits, scale: a.scale + b.scale });
const magnitudeOf = ({ digits, scale }: Big): number => bitLength(digits) + scale;
/** Rounds away from zero, so that a tiny term still says which way a sum is to be rounded. */
const toFixed = ({ digits, scale }: Big): bigint =>
  (digits < 0n ? 1n : -1n) * (-abs(digits) << BigInt(scale + PRECISION));

function add(a: Big, b: Big): Big {
  const scale = Math.min(a.scale, b.scale);
  return { digits: (a.digits << BigInt(a.scale - scale)) + (b.digits << BigInt(b.scale - scale)), scale };
}

function divide(a: Big, b: Big): Big {
  const shift = PRECISION + bitLength(b.digits) - bitLength(a.digits);
  return { digits: (a.digits << BigInt(shift)) / b.digits, scale: a.scale - b.scale - shift };
}

/** 1 + x / d(1) + x^2 / (d(1) d(2)) + ... */
function factorialSeries(x: Big, divisor: (n: number) => number): Big {
  const step = toFixed(x);
  let [sum, term] = [UNIT, UNIT];
  for (let n = 1; abs(term) > 1n; n++) sum += term = ((term * step) >> POINT) / BigInt(divisor(n));
  return fromFixed(sum === UNIT ? sum + (step < 0n ? -1n : 1n) : sum);
}

/** x + x^3 / 3 + x^5 / 5 + ..., with alternating signs for the circular function. */
function inverseTangentSeries(x: Big, isCircular: boolean): Big {
  const step = toFixed(multiply(x, isCircular ? negate(x) : x));
  let [sum, power] = [UNIT, UNIT];
  for (let n = 3n; abs(power) > 1n; n += 2n) sum += (power = (power * step) >> POINT) / n;
  return multiply(x, fromFixed(sum));
}

const ONE = whole(1);
const arctangentOfInverse = (n: number): Big => inverseTangentSeries(divide(ONE, whole(n)), true);
/** Euler's formula. */
const QUARTER_PI = add(arctangentOfInverse(2), arctangentOfInverse(3));
const HALF_LN_2 = inverseTangentSeries(divide(ONE, whole(3)), false);
/** The x87 reduces angles with 66 bits of pi, and programs see the difference (Intel SDM volume 1, section 8.3.8). */
const X87_HALF_PI: Big = { digits: 0xc90fdaa22168c234cn, scale: -67 };

export function quartersOfPi(count: number): Big {
  return multiply(QUARTER_PI, whole(count));
}

export function exp2MinusOne(x: Big): Big {
  if (abs(toFixed(x)) === UNIT) return x.digits > 0n ? ONE : { digits: -1n, scale: -1 };
  const exponent = multiply(multiply(x, HALF_LN_2), whole(2));
  return multiply(
    exponent,
    factorialSeries(exponent, (n) => n + 1),
  );
}

/** The argument must be positive. */
export function scaledLog2(factor: Big, x: Big): Big {
  // Halving until the argument lies between 0.75 and 1.5 keeps the series short, and leaves one that is near 1 alone.
  const exponent = magnitudeOf(multiply(x, divide(whole(2), whole(3))));
  const reduced = { digits: x.digits, scale: x.scale - exponent };
  const halfLog = inverseTangentSeries(divide(add(reduced, whole(-1)), add(reduced, ONE)), false);
  return multiply(factor, add(whole(exponent), divide(halfLog, HALF_LN_2)));
}

export function plusOne(x: Big): Big {
  return add(x, ONE);
}

/** The angle of the point (x, y). */
export function angle(y: Big, x: Big): Big {
  if (y.digits < 0n) return negate(angle(negate(y), x));
  if (x.digits < 0n) return add(quartersOfPi(4), negate(angle(y, negate(x))));
  if (add(x, negate(y)).digits < 0n) return add(quartersOfPi(2), negate(angle(x, y)));
  const slope = divide(y, x);
  if (magnitudeOf(slope) < 0) return inverseTangentSeries(slope, true);
  return add(QUARTER_PI, inverseTangentSeries(divide(add(slope, whole(-1)), add(slope, ONE)), true));
}

export function sineAndCosine(x: Big): [sine: Big, cosine: Big] {
  const quadrant = (toFixed(divide(x, X87_HALF_PI)) + UNIT / 2n) >> POINT;
  const reduced = add(x, multiply(X87_HALF_PI, { digits: -quadrant, scale: 0 }));
  const step = negate(multiply(reduced, reduced));
  const sine = multiply(
    reduced,
    factorialSeries(step, (n) => 2 * n * (2 * n + 1)),
  );
  const cosine = factorialSeries(step, (n) => 2 * n * (2 * n - 1));
  const turns = [sine, cosine, negate(sine), negate(cosine)];
  return [turns[Number(quadrant & 3n)], turns[Number((quadrant + 1n) & 3n)]];
}

export function tangent(x: Big): Big {
  return divide(...sineAndCosine(x));
}
