/** Where the prebuilt native libraries are: in node_modules, or inside the executable. */
export interface NativePackages {
  /** Whether a package such as `linux-x64-vulkan` or `koffi-linux-x64` is at hand. Cheap: it unpacks nothing. */
  has(name: string): boolean;
  /** The package's folder of libraries on disk, unpacked under `dataDirectory` if need be. */
  open(name: string, dataDirectory: string): Promise<string>;
}
