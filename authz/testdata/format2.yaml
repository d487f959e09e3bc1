# The optional fields that the second policy file format adds. Later releases must
# read this file as it is, so add new files beside it and leave it alone.
keys:
  - name: shop-kiosk
    hash: sha256:16367aacb67a4a017c8da8ab95682ccb390863780f7114dda0a0e0c55644c7c4
    device: "p5N7ZLjKpY8Dchu2us9ceMsjX-vg5wsbhM2ZVBRhoI4"
    scopes: [operator.write]
    agent: shop
    openai: true
  - name: owner
    hash: sha256:4c1029697ee358715d3a14a2add817c4b01651440de808371f78165ac90dc581
    scopes: [operator.admin]
    unlock: [device.pair.approve]
