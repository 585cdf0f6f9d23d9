import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target"] },
  js.configs.recommended,
  { files: ["gateway/**", "tests/**"], languageOptions: { globals: globals.browser } },
  { files: ["tests/**", "loadtest/**"], languageOptions: { globals: globals.node } },
];
