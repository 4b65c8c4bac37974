"""Makes the calls that a file lists, and prints each reply."""
import gzip
import http.client
import os
import sys
import urllib.error
import urllib.request

for line in open(sys.argv[1]).read().splitlines():
    method, target, size, header = line.split("\t")
    print("\n==", method, target, header)
    headers = dict([header.split(": "), ("X-Shop-API-Key", os.environ["NEUROON_API_KEY"])])
    request = urllib.request.Request(os.environ["NEUROON_API_URL"] + target, b"x" * int(size) or None, headers, method=method)
    try:
        try:
            reply = urllib.request.urlopen(request, timeout=30)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        body = reply.read()
        if reply.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        print(reply.status, [reply.headers.get_all(name) for name in ("Content-Type", "X-Twice", "Retry-After")], body)
    except (OSError, http.client.HTTPException):
        print("error")
