/** How a load is spread over machines, each of which holds an equal part. */
export interface Cluster {
  /** This one included. */
  machines: number;
  /** Where the others reach this one's engine. With no port, Berth picks a free one. */
  address: string;
  port?: number;
}

/** One machine's place in a cluster. */
export interface Rank extends Required<Cluster> {
  /** The head, which answers requests, is 0. */
  index: number;
}
