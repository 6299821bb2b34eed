"""The largest sizes that a user may give. Each is far above real use, and docs/limits.md gives its reason."""

NLM_PATCH, NLM_SEARCH = 255, 511
CAWF_PATCH, CAWF_SEARCH, CAWF_GROUP = 41, 255, 2048
RCR_PATCH, RCR_ATOMS, RCR_ITERATIONS = 128, 8192, 10_000
PSF_SIDE = 2049
DEBLUR_STEPS = 1000
CHANNELS, NETWORK_WIDTH, NETWORK_DEPTH = 16_384, 4096, 1024
