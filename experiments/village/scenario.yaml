# The paper's measurements are not public, so the experiment runs on the bundled profiles.
extends: village
