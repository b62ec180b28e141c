# yaml-language-server: $schema=../keyloom.schema.json
# Three servers behind one port. Names decide where keys live, so an address can change freely.
pools:
  main:
    listen: 127.0.0.1:7379
    servers:
      - 127.0.0.1:6380:1 a
      - 127.0.0.1:6381:1 b
      - 127.0.0.1:6382:2 c
