const POLYNOMIAL = 0x1021;

const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ POLYNOMIAL : crc << 1;
  return crc;
});

export function crc16Step(crc: number, byte: number): number {
  return (crc << 8) ^ TABLE[((crc >>> 8) ^ byte) & 0xff];
}

/** In blocks of 256: the CRC of each byte followed by 0, 1, 2 and 3 zero bytes. */
const SPREAD = Uint16Array.from({ length: 4 * 256 }, (_, index) => {
  let crc = TABLE[index & 0xff];
  for (let zeros = index >> 8; zeros > 0; zeros--) crc = crc16Step(crc, 0);
  return crc;
});

/** Four steps whose look-ups do not wait for each other. Gives the low half only. */
export function crc16Leap(crc: number, a: number, b: number, c: number, d: number): number {
  return SPREAD[768 + (((crc >>> 8) ^ a) & 0xff)] ^ SPREAD[512 + ((crc ^ b) & 0xff)] ^ SPREAD[256 + c] ^ SPREAD[d];
}

/** CRC-16/XMODEM in the low half. twemproxy keeps the bits that are shifted into the high half, so they stay. */
export function crc16(bytes: Uint8Array, start: number, end: number): number {
  let crc = 0;
  for (let i = start; i < end; i++) crc = crc16Step(crc, bytes[i]);
  return crc;
}
