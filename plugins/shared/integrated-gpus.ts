// Integrated GPUs, told by the names that their drivers give them.

/** Those that outrun the CPU beside them: Apple's, NVIDIA's, and AMD's from RDNA 2 on with 8 or more compute units. */
const FAST = [
  /^Apple|^(NVIDIA )?(GB10|Tegra|Orin|Thor)\b/,
  /Radeon\S* (680M|7[68]0M|8[689]0M|80[456]0S)/,
  // Mesa adds the chip, and may call the product only "AMD Radeon Graphics".
  /RADV (REMBRANDT|VANGOGH|PHOENIX|GFX1103_R1|GFX115[01]|STRIX\w*)\)/,
];
const OTHERS =
  /^Intel\(R\) (U?HD |Iris\S* (Xe |Plus )?|Arc\S* )?Graphics|Radeon\S* (\d+M )?Graphics|Radeon \d{3}M/;

export function isFastIntegrated(name: string): boolean {
  return FAST.some((pattern) => pattern.test(name));
}

/** For a listing that does not give a device's kind. */
export function looksIntegrated(name: string): boolean {
  return isFastIntegrated(name) || OTHERS.test(name);
}
