/** The x87 floating-point unit. */
import './control.ts';
