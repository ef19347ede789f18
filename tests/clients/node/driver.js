// Drives memjs; main.rs describes the arguments.
const assert = require('node:assert');
const memjs = require('memjs');

const [host, port, ...lists] = process.argv.slice(2);
const [live, dead] = lists.map((list) => list.split(',').filter(Boolean));

async function drive(client) {
  for (let round = 0; round < 10; round++) {
    for (const key of dead) {
      assert.strictEqual((await client.get(key)).value, null);
      await assert.rejects(client.set(key, '1', {}));
    }
    await Promise.all(live.map(async (key) => {
      assert.ok(await client.set(key, String(round), {}));
      assert.strictEqual((await client.increment(key, 1, {})).value, round + 1);
      assert.strictEqual(String((await client.get(key)).value), String(round + 1));
      assert.ok(await client.delete(key));
    }));
  }
  client.close();
  console.log('ok');
}

drive(memjs.Client.create(`${host}:${port}`, { logger: { log: console.error } }));
