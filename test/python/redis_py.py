"""Uses redis-py as an application would. The argument is the proxy's port."""
import sys

import redis

r = redis.Redis(port=int(sys.argv[1]), decode_responses=True)
data = {f"k{n}": str(n) for n in range(50)}
assert r.ping() and r.mset(data)
assert r.mget(list(data)) == list(data.values())
assert set(r.scan_iter("k*")) == set(data)
assert r.info()["db0"]["keys"] == r.dbsize() == 50
assert r.pipeline(transaction=False).incr("k1").incr("k2").execute() == [2, 3]


def double(pipe):
    value = int(pipe.get("k7"))
    pipe.multi()
    pipe.set("k7", 2 * value)


assert r.transaction(double, "k7") == [True] and r.get("k7") == "14"

peek = r.register_script("return redis.call('GET', KEYS[1])")
assert [peek(keys=[f"k{n}"]) for n in range(10, 20)] == [str(n) for n in range(10, 20)]
with r.lock("lock", timeout=30):
    assert not r.lock("lock").acquire(blocking=False)

for n in range(8):
    r.sadd(f"s{n}", "all", n)
assert r.sinter([f"s{n}" for n in range(8)]) == {"all"}
r.rpush("q5", "job")
assert r.blpop([f"q{n}" for n in range(8)]) == ("q5", "job")

listener = r.pubsub()
listener.subscribe("news")
assert listener.get_message(timeout=20)["type"] == "subscribe"
assert r.publish("news", "hello") == 1
assert listener.get_message(timeout=20)["data"] == "hello"
print("done")
