const POLYNOMIAL = 0x1021;

const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ POLYNOMIAL : crc << 1;
  return crc;
});

export function crc16Step(crc: number, byte: number): number {
  return (crc << 8) ^ TABLE[((crc >>> 8) ^ byte) & 0xff];
}

/** CRC-16/XMODEM in the low half. twemproxy keeps the bits that are shifted into the high half, so they stay. */
export function crc16(bytes: Uint8Array, start: number, end: number): number {
  let crc = 0;
  for (let i = start; i < end; i++) crc = crc16Step(crc, bytes[i]);
  return crc;
}
