import { homedir } from "node:os";

/** The user's own home and index settings, for pip and uv. */
export function installerSettings() {
  const settings = Object.entries(process.env).filter(([name]) =>
    /^(PIP|UV|SSL|PYENV|XDG)_|_proxy$|_CA_BUNDLE$|^LLAMA_SERVER_PATH$/i.test(name),
  );
  return { ...Object.fromEntries(settings), HOME: homedir() };
}
