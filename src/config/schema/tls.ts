import { createPrivateKey, X509Certificate } from "node:crypto";
import { resolve } from "node:path";
import { z } from "zod";
import { fail } from "../error.js";
import type { BackendTls } from "../model.js";
import { readText } from "../text.js";
import { exactText, flag, refined, section, word } from "./values.js";

const PEM_START = "-----BEGIN ";

function pem(folder: string) {
  return refined(exactText, (value) => {
    if (value.includes(PEM_START)) return value;
    const path = resolve(folder, value.trim());
    // A key that lost its first line looks like a path, and must not be printed as one.
    const text = readText(path, /^[\w+/=\s]{60,}$/.test(value) ? "the file" : path);
    if (!text.includes(PEM_START)) fail(`${path} is not a PEM file; convert it with openssl`);
    return text;
  });
}

function readCertificate(text: string, key: string): X509Certificate {
  try {
    return new X509Certificate(text);
  } catch {
    return fail("holds no readable certificate; give PEM text or the path of a PEM file", key);
  }
}

function readKey(key: string, passphrase = "") {
  try {
    return createPrivateKey({ key, passphrase });
  } catch {
    if (key.includes("ENCRYPTED")) fail("is encrypted, and the passphrase is missing or wrong; set passphrase", "key");
    return fail("holds no readable private key; give PEM text or the path of a PEM file", "key");
  }
}

function checked<Tls extends Partial<BackendTls>>(tls: Tls): Tls {
  if (tls.ca !== undefined) readCertificate(tls.ca, "ca");
  if (tls.cert === undefined && tls.key === undefined) return tls;
  if (tls.cert === undefined || tls.key === undefined) fail("cert and key go together; set both or neither");
  if (!readCertificate(tls.cert, "cert").checkPrivateKey(readKey(tls.key, tls.passphrase))) {
    fail("does not belong to the certificate; give the key that cert was issued for", "key");
  }
  return tls;
}

export function listenTls(folder: string) {
  const text = pem(folder);
  return refined(section({ cert: text, key: text, passphrase: exactText.optional(), ca: text.optional() }), checked);
}

export function backendTls(folder: string) {
  const text = pem(folder).optional();
  const settings = section({
    ca: text,
    cert: text,
    key: text,
    passphrase: exactText.optional(),
    servername: word.optional(),
    verify: flag.prefault(true),
  });
  const switched = flag.transform((on): BackendTls | undefined => (on ? { verify: true } : undefined));
  return z.union([switched, refined(settings, checked)]);
}
