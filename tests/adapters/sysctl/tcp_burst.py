"""A TCP load: a burst of clients calls a busy server, which then answers those in its queue.

How many are served follows net.core.somaxconn, and not the machine's speed.
"""

import json
import select
import socket

server = socket.create_server(("127.0.0.1", 0), backlog=4096)
clients = [socket.socket() for _ in range(100)]
for client in clients:
    client.setblocking(False)
    client.connect_ex(server.getsockname())
congestion = clients[0].getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16)
served = 0
while select.select([server], [], [], 0 if served else 60)[0]:
    with server.accept()[0] as connection:
        connection.sendall(b"x" * 1000)
    served += 1
buffer = server.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
print(json.dumps({"served": served, "buffer": buffer, "reno": int(congestion.startswith(b"reno"))}))
