"""A login whose session slides forward with each request, and an event when it lapses.

From the repository's root, with a server at WANE_SERVER or the default address:

    pip install grpcio grpcio-tools
    PYTHONPATH=proto python client-cli/examples/login.py
"""

import os
import time

import grpc  # type: ignore[import-untyped, unused-ignore]

IDLE_LIMIT_MS = 2000
SESSION = b"session:7f3a"


def main() -> None:
    api, services = grpc.protos_and_services("wane/v1/cache.proto")
    address = os.environ.get("WANE_SERVER", "127.0.0.1:50051")
    with grpc.insecure_channel(address) as channel:
        cache = services.CacheServiceStub(channel)
        kinds = [api.EVENT_KIND_EXPIRED, api.EVENT_KIND_DELETED]
        logouts = cache.Watch(
            api.WatchRequest(prefix=b"session:", kinds=kinds, with_values=True)
        )
        next(logouts)  # The first response confirms the subscription.

        cache.Set(api.SetRequest(key=SESSION, value=b"ada", ttl_ms=IDLE_LIMIT_MS))
        print("ada logged in")
        for _ in range(3):
            time.sleep(IDLE_LIMIT_MS / 4 / 1000)
            session = cache.Get(api.GetRequest(key=SESSION, renew_ttl_ms=IDLE_LIMIT_MS))
            if session.found:
                print(f"request from {session.value.decode()}")
            else:
                print("request without a session")

        logout = next(event for response in logouts for event in response.events)
        print(f"{logout.value.decode()} logged out: {api.EventKind.Name(logout.kind)}")


if __name__ == "__main__":
    main()
