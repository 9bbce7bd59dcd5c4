const BUILDS: Readonly<Record<string, string>> = {
  "darwin-arm64": "metal",
  "darwin-x64": "cpu",
  "linux-arm64": "cpu-vulkan",
  "linux-x64": "cpu-vulkan",
};

/** The native package that holds transcribe.cpp for a platform. */
export function speechPackageOf(platform: string): string {
  return `transcribe-${platform}-${BUILDS[platform]}`;
}
