# Policy format 5. Every later release must read this file as it is.
unlock: [plugin:acme]
keys:
  - name: zoe
    hash: sha256:2222222222222222222222222222222222222222222222222222222222222222
    device: ERERERERERERERERERERERERERERERERERERERERERE
    scopes: [operator.write]
    agent: home
    sessions: private
    unlock: [tool:exec]
  - name: yan
    hash: sha256:3333333333333333333333333333333333333333333333333333333333333333
    scopes: [operator.write]
    agent: home
    sessions: private
    trusted: true
  - name: kiosk
    hash: sha256:4444444444444444444444444444444444444444444444444444444444444444
    scopes: [operator.write]
    agent: shop
    previous: ["sha256:6666666666666666666666666666666666666666666666666666666666666666 until 2027-01-02T03:04:05Z"]
  - <<: {scopes: [operator.admin]}
    name: old
    hash: sha256:7777777777777777777777777777777777777777777777777777777777777777
    shared_token: true
notes:
  - {agent: home, key: zoe, device: ERERERERERERERERERERERERERERERERERERERERERE}
  - {agent: shop, key: gone, device: VVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVU}
