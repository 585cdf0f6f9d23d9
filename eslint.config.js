import js from "@eslint/js";
import globals from "globals";
import typescript from "typescript-eslint";

export default [
  { ignores: ["target", "client/typescript/dist"] },
  js.configs.recommended,
  ...typescript.configs.recommended.map((config) => ({ ...config, files: ["client/**/*.ts"] })),
  { files: ["gateway/**", "tests/**"], languageOptions: { globals: globals.browser } },
  { files: ["tests/**", "loadtest/**"], languageOptions: { globals: globals.node } },
];
