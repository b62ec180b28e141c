export const CR = 0x0d;
export const LF = 0x0a;
export const ZERO = 0x30;

export const SIMPLE = 0x2b; // +
export const ERROR = 0x2d; // -
export const INTEGER = 0x3a; // :
export const BULK = 0x24; // $
export const ARRAY = 0x2a; // *
export const NULL = 0x5f; // _
export const BOOLEAN = 0x23; // #
export const DOUBLE = 0x2c; // ,
export const BIG_NUMBER = 0x28; // (
export const BULK_ERROR = 0x21; // !
export const VERBATIM = 0x3d; // =
export const MAP = 0x25; // %
export const SET = 0x7e; // ~
export const ATTRIBUTE = 0x7c; // |
export const PUSH = 0x3e; // >

/** The sign of a length; the same byte as `ERROR`. */
export const MINUS = 0x2d;

/** What a scanner returns for a frame that has not arrived whole. */
export const INCOMPLETE = -1;

export type Protocol = 2 | 3;

/** The stream cannot be read further. */
export class ProtocolError extends Error {}
