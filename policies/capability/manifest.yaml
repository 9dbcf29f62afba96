needs: [directory]
mitz: { category: GGC002, purpose: TREAT }
