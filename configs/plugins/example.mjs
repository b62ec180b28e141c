/** Stands in for a database. */
const products = new Map([["1", { name: "Loom", price: 120 }]]);

/** @type {import("keyloom").PluginFactory<{ sessionSeconds: number }>} */
export default ({ sessionSeconds }) => ({
  name: "example",
  hooks: [
    {
      // A session that is stored with no options gets an expiry.
      mode: "pipe",
      commands: ["set"],
      before({ args, keys }) {
        if (args.length === 3 && String(keys[0]).startsWith("session:"))
          return { args: [...args, "EX", sessionSeconds] };
      },
    },
  ],
  warmers: [{ interval: 60_000, warm: () => [{ key: "products:count", value: String(products.size), ttl: 120_000 }] }],
  loaders: [
    {
      prefix: "product:",
      ttl: 300_000,
      absentTtl: 5000,
      load: async (key) => JSON.stringify(products.get(key.slice("product:".length))),
    },
  ],
});
